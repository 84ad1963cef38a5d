version: 1
description: Python packages from PyPI
detect:
  files: [pyproject.toml, "requirements*.txt", setup.py, Pipfile]
options:
  token:
    type: bool
    description: Use PYPI_TOKEN, and allow publishing with it
  install:
    type: bool
    default: true
    description: Install Python, pip and venv when the image is built
config:
  egress:
    rules:
      - {allow: ["pypi.org:443", "files.pythonhosted.org:443"], methods: [GET, HEAD]}
      # uv gets a Python that the image lacks from here.
      - {allow: ["releases.astral.sh:443"], methods: [GET, HEAD], paths: ["/github/python-build-standalone/**"]}
when:
  - if: [install]
    config: {agent: {packages: [python3-pip, python3-venv]}}
  - if: [token]
    config:
      secrets:
        PYPI_TOKEN:
          hosts: [upload.pypi.org]
          placeholder: &placeholder pypi-postern-placeholder
          headers: [Authorization]
          exclusive: true
      agent:
        env:
          TWINE_USERNAME: __token__
          TWINE_PASSWORD: *placeholder
          UV_PUBLISH_TOKEN: *placeholder
          POETRY_PYPI_TOKEN_PYPI: *placeholder
    limits:
      - {allow: [upload.pypi.org], methods: [POST], paths: [/legacy]}
      - deny: [upload.pypi.org]
        reason: the token is for uploads to /legacy/ alone
        remedy: No option allows this. Upload to https://upload.pypi.org/legacy/
