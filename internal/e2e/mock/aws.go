package mock

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// AccessKeyID is the one that an AWS knows.
const AccessKeyID = "AKIAREALREALREALREAL"

// AWS verifies Signature Version 4 by its specification. It is one S3 bucket, and
// answers other services with the caller's identity.
type AWS struct {
	Secret, SessionToken string

	mu      sync.Mutex
	objects map[string][]byte // a part of an upload is under "KEY?NUMBER"
}

var credential = regexp.MustCompile(`^AWS4-HMAC-SHA256 Credential=` + AccessKeyID + `/(\S+), ?SignedHeaders=(\S+), ?Signature=(\w+)$`)

func sum(data []byte) string { return fmt.Sprintf("%x", sha256.Sum256(data)) }

func encode(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }

// Signature signs lines under a scope such as 20130524/us-east-1/s3/aws4_request.
func (a *AWS) Signature(kind, date, scope string, lines ...string) string {
	key := []byte("AWS4" + a.Secret)
	for _, text := range append(strings.Split(scope, "/"), strings.Join(append([]string{kind, date, scope}, lines...), "\n")) {
		h := hmac.New(sha256.New, key)
		h.Write([]byte(text))
		key = h.Sum(nil)
	}
	return fmt.Sprintf("%x", key)
}

func canonical(r *http.Request, signed string, isS3 bool, payload string) string {
	path, _, _ := strings.Cut(r.RequestURI, "?")
	if !isS3 {
		path = strings.ReplaceAll(encode(path), "%2F", "/")
	}
	var query []string
	for _, name := range slices.Sorted(maps.Keys(r.URL.Query())) {
		for _, value := range slices.Sorted(slices.Values(r.URL.Query()[name])) {
			query = append(query, encode(name)+"="+encode(value))
		}
	}
	lines := []string{r.Method, path, strings.Join(query, "&")}
	header := r.Header.Clone()
	header.Set("Host", r.Host)
	for name := range strings.SplitSeq(signed, ";") {
		lines = append(lines, name+":"+strings.Join(strings.Fields(strings.Join(header.Values(name), ",")), " "))
	}
	return strings.Join(append(lines, "", signed, payload), "\n")
}

// verify returns the request's content.
func (a *AWS) verify(r *http.Request) (body []byte, isS3, ok bool) {
	body, err := io.ReadAll(r.Body)
	parts := credential.FindStringSubmatch(r.Header.Get("Authorization"))
	if err != nil || parts == nil || r.Header.Get("X-Amz-Security-Token") != a.SessionToken {
		return nil, false, false
	}
	scope, signed, signature, date := parts[1], parts[2], parts[3], r.Header.Get("X-Amz-Date")
	for name := range r.Header {
		if name = strings.ToLower(name); strings.HasPrefix(name, "x-amz-") && !strings.Contains(signed, name) {
			return nil, false, false
		}
	}
	payload := r.Header.Get("X-Amz-Content-Sha256")
	if !strings.Contains(payload, "PAYLOAD") {
		payload = sum(body)
	}
	isS3 = strings.Contains(scope, "/s3/")
	ok = signature == a.Signature("AWS4-HMAC-SHA256", date, scope, sum([]byte(canonical(r, signed, isS3, payload))))
	if !ok || !strings.HasPrefix(payload, "STREAMING-") {
		return body, isS3, ok
	}
	var content []byte
	for size := int64(1); size > 0; {
		line, rest, _ := bytes.Cut(body, []byte("\r\n"))
		digits, claimed, _ := strings.Cut(string(line), ";chunk-signature=")
		if size, err = strconv.ParseInt(digits, 16, 32); err != nil || size > int64(len(rest)) {
			return nil, isS3, false
		}
		signature = a.Signature("AWS4-HMAC-SHA256-PAYLOAD", date, scope, signature, sum(nil), sum(rest[:size]))
		ok = ok && (claimed == signature || strings.Contains(payload, "UNSIGNED"))
		content, body = append(content, rest[:size]...), bytes.TrimPrefix(rest[size:], []byte("\r\n"))
	}
	if checksum, _, _ := strings.Cut(string(body), "\r\n"); strings.HasSuffix(payload, "SHA256-PAYLOAD-TRAILER") {
		signature = a.Signature("AWS4-HMAC-SHA256-TRAILER", date, scope, signature, sum([]byte(checksum+"\n")))
		ok = ok && string(body) == checksum+"\r\nx-amz-trailer-signature:"+signature+"\r\n\r\n"
	}
	return content, isS3, ok
}

func (a *AWS) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch body, isS3, ok := a.verify(r); {
	case !ok:
		http.Error(w, "<Error><Code>SignatureDoesNotMatch</Code></Error>", http.StatusForbidden)
	case isS3:
		a.serveS3(w, r, body)
	default:
		fmt.Fprintf(w, "<GetCallerIdentityResponse><GetCallerIdentityResult><Account>123456789012</Account><UserId>%s</UserId>"+
			"</GetCallerIdentityResult></GetCallerIdentityResponse>", AccessKeyID)
	}
}

func (a *AWS) serveS3(w http.ResponseWriter, r *http.Request, body []byte) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.objects == nil {
		a.objects = map[string][]byte{}
	}
	key, query := r.URL.Path[1:], r.URL.Query()
	w.Header().Set("ETag", `"tag"`)
	switch {
	case query.Has("uploads"):
		fmt.Fprint(w, "<InitiateMultipartUploadResult><UploadId>a+b/c=</UploadId></InitiateMultipartUploadResult>")
	case query.Has("partNumber"):
		a.objects[key+"?"+query.Get("partNumber")] = body
	case query.Has("uploadId"):
		for number := range bytes.Count(body, []byte("<Part>")) {
			part := fmt.Sprint(key, "?", number+1)
			a.objects[key] = append(a.objects[key], a.objects[part]...)
			delete(a.objects, part)
		}
		fmt.Fprint(w, "<CompleteMultipartUploadResult><ETag>tag</ETag></CompleteMultipartUploadResult>")
	case r.Method == http.MethodPut:
		a.objects[key] = body
	case key == "":
		fmt.Fprint(w, "<ListBucketResult>")
		for name, content := range a.objects {
			fmt.Fprintf(w, "<Contents><Key>%s</Key><Size>%d</Size><LastModified>2026-01-01T00:00:00Z</LastModified></Contents>", name, len(content))
		}
		fmt.Fprint(w, "</ListBucketResult>")
	default:
		http.ServeContent(w, r, "", time.Unix(1<<30, 0), bytes.NewReader(a.objects[key]))
	}
}
