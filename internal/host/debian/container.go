package debian

import (
	"archive/tar"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/jsonstream"
	"github.com/moby/moby/client"

	"github.com/postern-sandbox/postern/internal/host/engine"
)

// cleanupTimeout bounds the removal of what an interrupted build leaves.
const cleanupTimeout = time.Minute

func temporaryName() string { return "postern-debian-" + strings.ToLower(rand.Text()) }

// removeImage works even after ctx has ended.
func removeImage(ctx context.Context, docker *engine.Engine, name string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
	defer cancel()
	_, _ = docker.API.ImageRemove(ctx, name, client.ImageRemoveOptions{PruneChildren: true})
}

// removeContainer works even after ctx has ended.
func removeContainer(ctx context.Context, docker *engine.Engine, name string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
	defer cancel()
	_, _ = docker.API.ContainerRemove(ctx, name, client.ContainerRemoveOptions{Force: true, RemoveVolumes: true})
}

// readImage returns what a program in the image prints.
func readImage(ctx context.Context, docker *engine.Engine, image string, argv ...string) (string, error) {
	stream, err := docker.RunOnce(ctx, container.Config{Image: image, User: "0:0", Entrypoint: argv}, container.HostConfig{NetworkMode: "none"})
	if err != nil {
		return "", fmt.Errorf("run %s in %s: %w", argv[0], image, err)
	}
	return stream.Output()
}

// runScript runs script as root in a new container of that name, with the folder debs as a
// tar archive on its standard input. The caller removes the container.
func runScript(ctx context.Context, docker *engine.Engine, name, image, script, debs string) error {
	// A commit cannot clear an entrypoint, so the container has none. A failure quotes standard error.
	config := container.Config{Image: image, User: "0:0", Entrypoint: []string{""}, Cmd: []string{"/bin/sh", "-c", "exec >&2\n" + script}}
	stream, err := docker.Start(ctx, name, config, container.HostConfig{NetworkMode: "none"})
	if err != nil {
		return err
	}
	archive := tar.NewWriter(stream)
	sendErr := errors.Join(archive.AddFS(os.DirFS(debs)), archive.Close())
	_, err = stream.Output()
	return cmp.Or(err, sendErr)
}

// commit saves a container as tag, with the entrypoint and command of the image from.
func commit(ctx context.Context, docker *engine.Engine, name, from, tag string) error {
	original, err := docker.API.ImageInspect(ctx, from)
	if err != nil {
		return err
	}
	list := func(words []string) string {
		text, _ := json.Marshal(append([]string{}, words...)) // strings always encode
		return string(text)
	}
	changes := []string{"ENTRYPOINT " + list(original.Config.Entrypoint), "CMD " + list(original.Config.Cmd)}
	_, err = docker.API.ContainerCommit(ctx, name, client.ContainerCommitOptions{Reference: tag, Changes: changes})
	return err
}

// importImage makes an image of that name from a tar archive. The caller removes the image.
func importImage(ctx context.Context, docker *engine.Engine, name string, archive io.Reader) error {
	progress, err := docker.API.ImageImport(ctx, client.ImageImportSource{Source: archive, SourceName: "-"}, name+":latest", client.ImageImportOptions{
		Changes: []string{"ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", `CMD ["bash"]`, "LABEL " + Label + "=" + suite},
	})
	if err != nil {
		return err
	}
	defer func() { _ = progress.Close() }()
	for messages := json.NewDecoder(progress); messages.More(); {
		var message jsonstream.Message
		if err := messages.Decode(&message); err != nil {
			return err
		}
		if message.Error != nil {
			return message.Error
		}
	}
	return nil
}

// flatten makes an image of one layer from a container's files.
func flatten(ctx context.Context, docker *engine.Engine, containerName, imageName string) error {
	files, err := docker.API.ContainerExport(ctx, containerName, client.ContainerExportOptions{})
	if err != nil {
		return err
	}
	defer func() { _ = files.Close() }()
	return importImage(ctx, docker, imageName, files)
}
