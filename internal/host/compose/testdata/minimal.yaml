version: 1
name: minimal
