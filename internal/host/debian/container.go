package debian

import (
	"archive/tar"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/postern-sandbox/postern/internal/host/engine"
)

// cleanupTimeout bounds the removal of what an interrupted build leaves.
const cleanupTimeout = time.Minute

// proxyVars are what the docker command adds to a container from its own
// configuration. They may hold passwords, and a commit would keep them.
var proxyVars = []string{"HTTP_PROXY", "HTTPS_PROXY", "FTP_PROXY", "ALL_PROXY", "NO_PROXY"}

func temporaryName() string { return "postern-debian-" + strings.ToLower(rand.Text()) }

// remove runs a docker command that tidies up, even after ctx has ended.
func remove(ctx context.Context, docker *engine.Engine, args ...string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
	defer cancel()
	_, _ = docker.Output(ctx, args...)
}

// readImage returns what a program in the image prints.
func readImage(ctx context.Context, docker *engine.Engine, image, program, arg string) (string, error) {
	output, err := docker.Output(ctx, "run", "--rm", "--network", "none", "--log-driver", "none",
		"--user", "0:0", "--entrypoint", program, image, arg)
	if err != nil {
		return "", fmt.Errorf("run %s in %s: %w", program, image, err)
	}
	return output, nil
}

// runScript runs script as root in a new container, with the folder debs as a
// tar archive on its standard input. On success it hands the container to keep.
func runScript(ctx context.Context, docker *engine.Engine, image, script, debs string, keep func(container string) error) error {
	env, err := readImage(ctx, docker, image, "env", "--null")
	if err != nil {
		return err
	}
	name := temporaryName()
	defer remove(ctx, docker, "rm", "--force", "--volumes", name)
	// A commit cannot clear an entrypoint, so the container has none.
	args := []string{"run", "--name", name, "--interactive", "--network", "none", "--log-driver", "none",
		"--user", "0:0", "--entrypoint="}
	for entry := range strings.SplitSeq(env, "\x00") {
		if variable, _, _ := strings.Cut(entry, "="); isProxy(entry) {
			// A name without a value, and absent from the command's own environment, is unset.
			args = append(args, "--env", variable)
		}
	}
	cmd := docker.Command(ctx, append(args, image, "/bin/sh", "-c", script)...)
	cmd.Env = slices.DeleteFunc(cmd.Env, isProxy)
	err = feed(ctx, cmd, func(w io.Writer) error {
		archive := tar.NewWriter(w)
		if err := archive.AddFS(os.DirFS(debs)); err != nil {
			return err
		}
		return archive.Close()
	})
	if err != nil {
		return err
	}
	return keep(name)
}

// isProxy reports whether an entry of an environment sets one of proxyVars.
func isProxy(entry string) bool {
	name, _, _ := strings.Cut(entry, "=")
	return slices.Contains(proxyVars, strings.ToUpper(name))
}

// commit saves container as tag, to start in the way that the image from does.
func commit(ctx context.Context, docker *engine.Engine, container, from, tag string) error {
	output, err := docker.Output(ctx, "image", "inspect", "--format", "{{json .Config}}", from)
	if err != nil {
		return err
	}
	var config struct{ Entrypoint, Cmd []string }
	if err := json.Unmarshal([]byte(output), &config); err != nil {
		return fmt.Errorf("read the description of %s: %w", from, err)
	}
	entrypoint, entrypointErr := json.Marshal(append([]string{}, config.Entrypoint...))
	command, commandErr := json.Marshal(append([]string{}, config.Cmd...))
	if err := errors.Join(entrypointErr, commandErr); err != nil {
		return err
	}
	_, err = docker.Output(ctx, "commit", "--change", "ENTRYPOINT "+string(entrypoint), "--change", "CMD "+string(command), container, tag)
	return err
}

// importImage makes an image of the tar archive that write produces, and returns its name.
func importImage(ctx context.Context, docker *engine.Engine, write func(io.Writer) error) (string, error) {
	name := temporaryName()
	err := feed(ctx, docker.Command(ctx, "import",
		"--change", "ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
		"--change", `CMD ["bash"]`,
		"--change", "LABEL "+Label+"="+suite,
		"-", name), write)
	if err != nil {
		// An archive that ends early can still have been taken for a whole one.
		remove(ctx, docker, "image", "rm", name)
	}
	return name, err
}

// feed runs cmd with what write produces as its standard input.
func feed(ctx context.Context, cmd *exec.Cmd, write func(io.Writer) error) error {
	reader, writer := io.Pipe()
	written := make(chan error, 1)
	go func() {
		err := write(writer)
		writer.CloseWithError(err)
		written <- err
	}()
	cmd.Stdin = reader
	runErr := engine.RunLogged(ctx, cmd)
	reader.CloseWithError(io.ErrClosedPipe)
	if err := <-written; !errors.Is(err, io.ErrClosedPipe) {
		return errors.Join(err, runErr)
	}
	return runErr
}
