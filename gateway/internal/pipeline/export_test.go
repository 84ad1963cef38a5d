package pipeline

// ShortTimeout is exported for the tests, which need package core and so cannot be in this one.
const ShortTimeout = shortTimeout
