package checkout

import (
	"bufio"
	"cmp"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
)

// Op names a call from the host to the server beside the volume, and gives the types of
// its argument and its result. Both ends are of one build, and paths need not be UTF-8,
// so they speak gob. A call is: name, argument, body; and back: body, result.
type Op[In, Out any] string

// The calls. Paths start at the workspace. A part is a repository of the copy, by its
// path: first "" for the outermost, and then those that lie in it.
const (
	// OpSurvey finishes an interrupted move, and takes a snapshot of each part.
	OpSurvey Op[SurveyRequest, []Survey] = "survey"
	// OpInclude adds to a part's Files those of the paths that are on disk.
	OpInclude Op[IncludeRequest, OID] = "include"
	// OpPack answers with a pack of objects.
	OpPack Op[PackRequest, bool] = "pack"
	// OpBegin empties the workspace for a new copy, and OpEnd marks that copy as whole.
	OpBegin Op[bool, bool] = "begin"
	OpEnd   Op[bool, bool] = "end"
	// OpInit makes a part's repository, and OpFill its files once the objects have been put there.
	OpInit Op[InitRequest, bool] = "init"
	OpFill Op[FillRequest, bool] = "fill"
	// OpDeepen marks those of the commits whose parents a part lacks as the ends of its history.
	OpDeepen Op[DeepenRequest, bool] = "deepen"
	// OpAbandon drops a part's stash and any unfinished operation, and resets its index to a tree.
	OpAbandon Op[FillRequest, bool] = "abandon"
	// OpMove performs moves.
	OpMove Op[[]Move, Moved] = "move"
	// OpPut unpacks the archive that is its body in a folder, and OpGet answers with an archive of paths.
	OpPut Op[string, bool]     = "put"
	OpGet Op[GetRequest, bool] = "get"
	// OpDump answers with an archive of all files that can be read, and of every git object of the parts.
	OpDump Op[[]string, bool] = "dump"
	// OpIsDir reports whether a path leads to a folder, and OpRemove deletes files.
	OpIsDir  Op[string, bool]   = "is-dir"
	OpRemove Op[[]string, bool] = "remove"
)

// SurveyRequest names the parts. Former ones are in the copy still, and are no work of the agent's.
type SurveyRequest struct{ Parts, Former []string }

// Moved holds what Repo.Recover returns, or the files for which nothing was moved.
type Moved struct{ Kept, InTheWay []string }

// Survey is the state of a part of the copy.
type Survey struct {
	// Absent is set if the part holds nothing yet, and Plain if it holds files but no
	// repository. The rest is then empty.
	Absent, Plain bool
	// Unfinished is set on the outermost part between OpBegin and OpEnd.
	Unfinished bool
	Snapshot
	Refs map[string]OID
	Busy string
	// GitDir is the repository's common folder.
	GitDir string
	// Shallow are the commits at which its history ends, and Stash the entries of its stash.
	Shallow, Stash []OID
	// Unnamed holds the commits that are on none of its branches, by the repository that has them:
	// those of other work trees, and those of repositories that the agent has made in it.
	Unnamed map[string][]OID
	// Stranded are the repositories in it that hold work which no snapshot carries.
	Stranded []string
}

// IncludeRequest is the argument of OpInclude.
type IncludeRequest struct {
	Part  string
	Files OID
	Paths []Change
}

// PackRequest asks for what Wants need, and the host lacks if it has Haves.
type PackRequest struct {
	Part         string
	Wants, Haves []OID
}

// InitRequest is the argument of OpInit.
type InitRequest struct {
	Part, Format string
	Config       Config
	// Refs are by their full names. Symbolic holds the targets of those that name another ref.
	Refs     map[string]OID
	Symbolic map[string]string
	Branch   string
	Head     OID
}

// GetRequest is the argument of OpGet. With IfThere, a missing path is no error.
type GetRequest struct {
	Paths   []string
	IfThere bool
}

// FillRequest names a part and a state for it.
type FillRequest struct {
	Part string
	Snapshot
}

// DeepenRequest is the argument of OpDeepen.
type DeepenRequest struct {
	Part string
	// Parents is empty for a commit whose parents the host lacks too.
	Parents map[OID][]OID
}

// maxMessage bounds one message from the other end.
const maxMessage = 64 << 20

// chunk is a piece of a body. The last has End, and says why the body or the call failed, if it did.
type chunk struct {
	Data  []byte
	End   bool
	Error string
}

// Conn is one end of the connection. It carries one call at a time.
type Conn struct {
	in      *io.LimitedReader
	out     *bufio.Writer
	decoder *gob.Decoder
	encoder *gob.Encoder
	// broken is set once the two ends are out of step.
	broken error
}

// NewConn speaks the protocol on stream.
func NewConn(stream io.ReadWriter) *Conn {
	c := &Conn{in: &io.LimitedReader{R: stream}, out: bufio.NewWriterSize(stream, 256<<10)}
	c.decoder, c.encoder = gob.NewDecoder(c.in), gob.NewEncoder(c.out)
	return c
}

func (c *Conn) decode(into any) error {
	c.in.N = maxMessage
	err := c.decoder.Decode(into)
	if err != nil && c.in.N == 0 {
		return fmt.Errorf("a message is longer than %d MiB, which is the limit", maxMessage>>20)
	}
	return err
}

// sendBody sends what write writes, if anything, and then its error.
func (c *Conn) sendBody(write func(io.Writer) error) error {
	var err error
	if write != nil {
		buffered := bufio.NewWriterSize(bodyWriter{c}, 128<<10)
		err = cmp.Or(write(buffered), buffered.Flush())
	}
	last := chunk{End: true}
	if err != nil {
		last.Error = err.Error()
	}
	return c.encoder.Encode(last)
}

type bodyWriter struct{ *Conn }

func (w bodyWriter) Write(p []byte) (int, error) {
	for written := 0; written < len(p); written += 1 << 20 {
		if err := w.encoder.Encode(chunk{Data: p[written:min(len(p), written+1<<20)]}); err != nil {
			return written, err
		}
	}
	return len(p), nil
}

// RemoteError is a failure that the other end reports. Its text is the sandbox's.
type RemoteError string

func (e RemoteError) Error() string { return string(e) }

type bodyReader struct {
	*Conn
	current chunk
	err     error
}

func (r *bodyReader) Read(p []byte) (int, error) {
	for len(r.current.Data) == 0 && r.err == nil {
		r.current = chunk{Data: r.current.Data[:0]}
		switch err := r.decode(&r.current); {
		case errors.Is(err, io.EOF):
			r.err = io.ErrUnexpectedEOF
		case err != nil:
			r.err = err
		case r.current.Error != "":
			r.err = RemoteError(r.current.Error)
		case r.current.End:
			r.err = io.EOF
		}
	}
	if len(r.current.Data) == 0 {
		return 0, r.err
	}
	n := copy(p, r.current.Data)
	r.current.Data = r.current.Data[n:]
	return n, nil
}

// Call makes a call that has no body either way.
func (op Op[In, Out]) Call(c *Conn, in In) (Out, error) { return op.Stream(c, in, nil, nil) }

// Stream makes a call whose body send writes, and hands the answer's body to receive. Either may be nil.
func (op Op[In, Out]) Stream(c *Conn, in In, send func(io.Writer) error, receive func(io.Reader) error) (out Out, _ error) {
	if c.broken != nil {
		return out, c.broken
	}
	body := &bodyReader{Conn: c}
	err := cmp.Or(c.encoder.Encode(string(op)), c.encoder.Encode(in), c.sendBody(send), c.out.Flush())
	if err == nil && receive != nil {
		err = receive(body)
	}
	if err == nil {
		_, err = io.Copy(io.Discard, io.LimitReader(body, maxMessage))
	}
	if remote, failed := errors.AsType[RemoteError](body.err); failed {
		return out, remote
	}
	if err == nil {
		err = c.decode(&out)
	}
	c.broken = err
	return out, err
}

// handler answers one call, whose name has been read.
type handler func(context.Context, *Conn) error

// handle makes a handler of a function that is given the call's body, and writes the answer's.
func (op Op[In, Out]) handle(handlers map[string]handler, do func(context.Context, In, io.Reader, io.Writer) (Out, error)) {
	handlers[string(op)] = func(ctx context.Context, c *Conn) error {
		var in In
		if err := c.decode(&in); err != nil {
			return err
		}
		var out Out
		var failure error
		body := &bodyReader{Conn: c}
		err := c.sendBody(func(w io.Writer) error {
			out, failure = do(ctx, in, body, w)
			_, _ = io.Copy(io.Discard, body) // the host reads no answer until it has sent all
			return failure
		})
		if err == nil && failure == nil {
			err = c.encoder.Encode(out)
		}
		return cmp.Or(err, c.out.Flush())
	}
}

// handlePlain is handle for a call with no bodies.
func (op Op[In, Out]) handlePlain(handlers map[string]handler, do func(context.Context, In) (Out, error)) {
	op.handle(handlers, func(ctx context.Context, in In, _ io.Reader, _ io.Writer) (Out, error) { return do(ctx, in) })
}

// handleAction is handlePlain for a call whose result says nothing.
func handleAction[In any](handlers map[string]handler, op Op[In, bool], do func(context.Context, In) error) {
	op.handlePlain(handlers, func(ctx context.Context, in In) (bool, error) { return true, do(ctx, in) })
}
