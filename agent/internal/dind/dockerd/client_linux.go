package dockerd

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/postern-sandbox/postern/internal/contract"
)

// ExportClient copies the image's docker command and its plugins to the volume that
// the agent reads. They then match the engine, whatever the agent's image.
func ExportClient() error {
	wanted := map[string]string{}
	if docker, err := exec.LookPath("docker"); err == nil {
		wanted[contract.DockerClientExport+"/bin/docker"] = docker
	}
	for _, dir := range []string{"/usr/libexec/docker", contract.DockerClientDir} {
		plugins, _ := filepath.Glob(dir + "/cli-plugins/docker-*") // the pattern is well formed
		for _, plugin := range plugins {
			wanted[contract.DockerClientExport+"/cli-plugins/"+filepath.Base(plugin)] = plugin
		}
	}
	present, err := filepath.Glob(contract.DockerClientExport + "/*/*")
	for _, name := range present {
		if wanted[name] == "" {
			err = errors.Join(err, os.Remove(name))
		}
	}
	for target, source := range wanted {
		err = errors.Join(err, refresh(target, source))
	}
	if err != nil {
		return fmt.Errorf("give the agent the docker command: %w", err)
	}
	return nil
}

// refresh copies source over target, unless they have the same size and time. It replaces
// target by a rename, because the agent may be running it.
func refresh(target, source string) error {
	from, err := os.Open(source)
	if err != nil {
		return err
	}
	defer func() { _ = from.Close() }()
	info, err := from.Stat()
	if err != nil {
		return err
	}
	if old, err := os.Stat(target); err == nil && old.Size() == info.Size() && old.ModTime().Equal(info.ModTime()) {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(target), 0o755); err != nil {
		return err
	}
	draft, err := os.OpenFile(contract.DockerClientExport+"/draft", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o755)
	if err != nil {
		return err
	}
	_, err = io.Copy(draft, from)
	if err := errors.Join(err, draft.Close(), os.Chtimes(draft.Name(), info.ModTime(), info.ModTime())); err != nil {
		return err
	}
	return os.Rename(draft.Name(), target)
}
