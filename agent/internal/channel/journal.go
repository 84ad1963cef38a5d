package channel

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/postern-sandbox/postern/internal/atomicfile"
)

const formatVersion = 1

// journal is all that must outlast a restart. A message is stored before the service is
// told that it has arrived, and a reply is stored before any of it is sent.
type journal struct {
	Version int               `json:"version"`
	Cursor  string            `json:"cursor,omitempty"`
	Chats   map[address]*chat `json:"chats"`
}

type chat struct {
	// Conversation is the agent's name for it, or "" before the first message.
	Conversation string `json:"conversation,omitempty"`
	// Inbox holds the messages that have no reply yet. The agent works on the first.
	Inbox []string `json:"inbox,omitempty"`
	// Tries counts the times that the agent has started on that message.
	Tries int `json:"tries,omitempty"`
	// Interrupted is the last message whose turn a restart cut short. /retry runs it again.
	Interrupted string `json:"interrupted,omitempty"`
	// Outbox holds the parts of replies that have not been sent.
	Outbox []string `json:"outbox,omitempty"`
}

func readJournal(path string) (journal, error) {
	j := journal{Version: formatVersion, Chats: map[address]*chat{}}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return j, atomicfile.MakeDir(filepath.Dir(path), 0o700)
	} else if err != nil {
		return j, err
	}
	if json.Unmarshal(data, &j) != nil || j.Version != formatVersion || j.Chats == nil {
		return j, fmt.Errorf("%s is damaged, or comes from a later release of Postern: delete it, which drops the waiting messages", path)
	}
	return j, nil
}

func (j journal) write(path string) error {
	data, err := json.Marshal(j)
	if err != nil {
		return err
	}
	return atomicfile.Write(path, data, 0o600)
}
