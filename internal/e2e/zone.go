package e2e

// RichName has AAAA, HTTPS and MX records besides its A, and RichTexts TXT records.
const (
	RichName  = "rich.example.test"
	RichTexts = 40
)
