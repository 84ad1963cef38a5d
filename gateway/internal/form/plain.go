package form

import (
	"bytes"
	"errors"
	"mime"
	"regexp"
	"strings"
)

// plainMultipart leaves no room for a second reading: Telegram takes the "=" after the first "boundary".
var plainMultipart = regexp.MustCompile(`(?i)^multipart/form-data(?:; *charset="?utf-?8"?)?; *boundary=(?:[^\s";,\\]+|"[^\s";,\\]+")(?:; *charset="?utf-?8"?)?$`)

// ErrType says that servers may differ on what a body is.
var ErrType = errors.New("its Content-Type is not plainly that of JSON or of a form")

// PlainType returns the media type that every server reads in a Content-Type, which may be
// empty. The boundary is set for a multipart form.
func PlainType(contentType string) (mediaType, boundary string, _ error) {
	if contentType == "" {
		return "", "", nil
	}
	// Some servers look for these words anywhere in the header.
	lower := strings.ToLower(contentType)
	mediaType, parameters, err := mime.ParseMediaType(contentType)
	mentions := func(text string) int { return strings.Count(text, "application/") + strings.Count(text, "multipart/") }
	switch {
	case err != nil || mentions(lower) != mentions(mediaType) || !IsUTF8(strings.ToLower(parameters["charset"])):
		return "", "", ErrType
	case !strings.HasPrefix(mediaType, "multipart/"):
		return mediaType, "", nil
	case !plainMultipart.MatchString(contentType) || strings.Count(lower, "boundary=") != 1:
		return "", "", ErrType
	}
	return mediaType, parameters["boundary"], nil
}

// IsUTF8 reports whether the value of a charset parameter, in lower case, is empty or means UTF-8.
func IsUTF8(charset string) bool {
	charset = strings.Trim(charset, ` ="`)
	return charset == "" || charset == "utf-8" || charset == "utf8"
}

// Check returns an error for a part in which servers may find different fields.
func (p Part) Check() error {
	switch {
	case p.IsClosing:
	case !p.WellFormed:
		return errors.New("its multipart form is malformed")
	case bytes.Contains(bytes.ToLower(p.Head), []byte(URLEncoded)): // Telegram reads such a part as more fields
		return errors.New("a part of its multipart form is itself a form")
	}
	return nil
}

var (
	// plainDisposition has a field's name, and the name of a file.
	plainDisposition = regexp.MustCompile(`(?im)^content-disposition: *form-data; *name=(?:"([\w$.\[\]-]+)"|([\w.-]+))(?:; *filename=("(?:[^"\\\r\n]|\\.)*"|[^\s";]+)(?:; *filename\*=[^\s";]+)?)?\r?$`)
	// recoded matches a head under which a server may decode the value.
	recoded = regexp.MustCompile(`(?i)content-transfer-encoding:\s*(?:base64|quoted)|charset="?(?:[^u"]|u[^t]|utf-?[^8-])`)
)

// PlainField returns the name that every server reads for the part. An uploaded file is not a field.
func (p Part) PlainField() (name string, isField bool, _ error) {
	if err := p.Check(); err != nil || p.IsClosing {
		return "", false, err
	}
	match := plainDisposition.FindSubmatch(p.Head)
	isFolded := bytes.Contains(p.Head, []byte("\n ")) || bytes.Contains(p.Head, []byte("\n\t"))
	if match == nil || isFolded || bytes.Count(bytes.ToLower(p.Head), []byte("content-disposition")) != 1 {
		return "", false, errors.New("a part of its multipart form has no plain name")
	}
	isField = len(bytes.Trim(match[3], `"`)) == 0
	if isField && recoded.Match(p.Head) {
		return "", false, errors.New("a field of its multipart form is not plain UTF-8")
	}
	return string(match[1]) + string(match[2]), isField, nil
}
