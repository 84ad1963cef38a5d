package main

import "embed"

// source is what the images are built from, so that an installed binary needs no checkout.
//
// A pattern cannot exclude anything, so each line spells "not _test.go" as five patterns:
// one of those five characters differs. [ag]* is agent and gateway, and ?[^2]* is all but
// e2e. The host's packages lie one folder deeper than the last line reaches.
//
//go:embed go.mod go.sum images
//go:embed [ag]*/*[^t].go [ag]*/*[^s]?.go [ag]*/*[^e]??.go [ag]*/*[^t]???.go [ag]*/*[^_]????.go
//go:embed [ag]*/internal/*/*[^t].go [ag]*/internal/*/*[^s]?.go [ag]*/internal/*/*[^e]??.go [ag]*/internal/*/*[^t]???.go [ag]*/internal/*/*[^_]????.go
//go:embed [ag]*/internal/*/*/*[^t].go [ag]*/internal/*/*/*[^s]?.go [ag]*/internal/*/*/*[^e]??.go [ag]*/internal/*/*/*[^t]???.go [ag]*/internal/*/*/*[^_]????.go
//go:embed internal/?[^2]*/*[^t].go internal/?[^2]*/*[^s]?.go internal/?[^2]*/*[^e]??.go internal/?[^2]*/*[^t]???.go internal/?[^2]*/*[^_]????.go
var source embed.FS
