package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"

	"github.com/postern-sandbox/postern/internal/record"
)

// errorTrailer carries an error that came after the response had begun.
const errorTrailer = "Error"

// WithEvents returns a handler that serves the record of source, and passes all else to next.
func WithEvents(next http.Handler, source record.Source) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/", next)
	mux.HandleFunc("POST /events", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Trailer", errorTrailer)
		var query record.Query
		body, err := io.ReadAll(io.LimitReader(r.Body, MaxSetupSize)) // only then does the server notice a client that leaves
		if err == nil {
			err = json.Unmarshal(body, &query)
		}
		if err == nil {
			err = source(r.Context(), query, flushing{w})
		}
		if err != nil {
			w.Header().Set(errorTrailer, err.Error())
		}
	})
	return mux
}

type flushing struct{ to http.ResponseWriter }

func (f flushing) Write(p []byte) (int, error) {
	n, err := f.to.Write(p)
	return n, errors.Join(err, http.NewResponseController(f.to).Flush())
}

// Events is a record.Source of the gateway's record.
func (c Client) Events(ctx context.Context, query record.Query, to io.Writer) error {
	body, err := json.Marshal(query)
	if err != nil {
		return err
	}
	response, err := c.open(ctx, "POST /events", bytes.NewReader(body))
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	if _, err := io.Copy(to, response.Body); err != nil {
		return err
	}
	if text := response.Trailer.Get(errorTrailer); text != "" {
		return errors.New(text)
	}
	return nil
}
