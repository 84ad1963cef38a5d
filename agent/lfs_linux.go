package agent

import (
	"bytes"
	"errors"
	"io"
	"os"
	"os/exec"
	"strings"

	"github.com/postern-sandbox/postern/internal/checkout"
)

// runLFS is the private copy's filter and pre-push hook for Git LFS. It needs git-lfs only
// to reach a server, so a large file never enters the history for the lack of it.
func runLFS(args []string) error {
	commands := map[string]func(checkout.LargeFiles, []string) error{"clean": cleanLFS, "smudge": smudgeLFS, "pre-push": pushLFS}
	if len(args) == 0 || commands[args[0]] == nil {
		return usage("lfs clean | smudge PATH | pre-push REMOTE URL")
	}
	commonDir, err := exec.Command("git", "rev-parse", "--git-common-dir").Output()
	if err != nil {
		return err
	}
	return commands[args[0]](checkout.LargeFiles(strings.TrimSpace(string(commonDir))), args[1:])
}

func cleanLFS(files checkout.LargeFiles, _ []string) error {
	pointer, err := files.Clean(os.Stdin)
	if err == nil {
		_, err = os.Stdout.Write(pointer)
	}
	return err
}

// smudgeLFS leaves a pointer as it is if its file is neither here nor can be downloaded.
func smudgeLFS(files checkout.LargeFiles, args []string) error {
	start, err := io.ReadAll(io.LimitReader(os.Stdin, checkout.MaxPointerSize))
	if err != nil {
		return err
	}
	pointer, isPointer := checkout.ParsePointer(start)
	switch {
	case isPointer && files.Has(pointer):
		return files.Smudge(pointer, os.Stdout)
	case isPointer && hasGitLFS():
		return gitLFS(bytes.NewReader(start), append([]string{"smudge", "--"}, args...))
	}
	_, err = io.Copy(os.Stdout, io.MultiReader(bytes.NewReader(start), os.Stdin))
	return err
}

func pushLFS(files checkout.LargeFiles, args []string) error {
	switch {
	case hasGitLFS():
		return gitLFS(os.Stdin, append([]string{"pre-push"}, args...))
	case files.Any():
		return errors.New("this repository uses Git LFS, and without git-lfs a push would send pointers to files that the server lacks: " +
			"add git-lfs to agent.packages, or use --no-verify if the commits add no large file")
	}
	return nil
}

func hasGitLFS() bool {
	_, err := exec.LookPath("git-lfs")
	return err == nil
}

func gitLFS(stdin io.Reader, args []string) error {
	cmd := exec.Command("git-lfs", args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, os.Stdout, os.Stderr
	return cmd.Run()
}
