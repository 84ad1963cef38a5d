// Postern runs an AI coding agent in a container that holds no secret and has
// one way out.
package main

func main() {}
