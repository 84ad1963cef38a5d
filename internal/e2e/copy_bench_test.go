package e2e

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// makeHistory fills a repository with files of about 1 KiB, twenty to a folder. After the first, each commit changes two.
func (s *sandbox) makeHistory(b *testing.B, files, commits int) {
	s.you(b, "git init -qb main").want(b, 0)
	cmd := exec.Command("git", "-C", s.workspace, "fast-import", "--quiet")
	pipe, err := cmd.StdinPipe()
	check(b, err)
	check(b, cmd.Start())
	script, random := bufio.NewWriter(pipe), rand.New(rand.NewPCG(1, 1))
	write := func(file int) {
		fmt.Fprintf(script, "M 100644 inline %d/%d/%d.txt\ndata <<END\n", file/1000, file/20%50, file%20)
		for line := range 30 {
			fmt.Fprintf(script, "line %d of %d: %x\n", line, file, random.Uint64())
		}
		fmt.Fprintln(script, "END")
	}
	for commit := range commits {
		fmt.Fprintf(script, "commit refs/heads/main\ncommitter Test <test@example.test> %d +0000\ndata 0\n", 1_700_000_000+commit)
		for file := 0; commit == 0 && file < files; file++ {
			write(file)
		}
		write(random.IntN(files))
		write(random.IntN(files))
	}
	check(b, script.Flush())
	check(b, pipe.Close())
	check(b, cmd.Wait())
	s.you(b, "git gc -q; git reset -q --hard; sleep 1; git status; sync").want(b, 0)
}

// BenchmarkPrivateCopy is meant for -benchtime 1x. The first copy is a ratio to `git clone --no-local`.
// The other commands carry one changed line, and count the seconds beyond those of `git status`.
func BenchmarkPrivateCopy(b *testing.B) {
	for _, files := range []int{50_000, 500_000} {
		b.Run(fmt.Sprint(files, "-files"), func(b *testing.B) {
			s := newSandbox(b, newInternet(b), settings{}).up(b) // it has a secret to scan for
			s.makeHistory(b, files, files/5)
			clone := secondsOf(func() { s.you(b, "git clone -q --no-local . ../clone").want(b, 0) })
			check(b, os.RemoveAll(filepath.Join(s.dir, "clone")))
			s.shell(b, "rm -r .git; sync").want(b, 0) // of the empty folder
			first := secondsOf(func() { s.postern(b, "sync").want(b, 0) })
			b.ReportMetric(first, "first-copy-s")
			b.ReportMetric(first/clone, "first-copy/clone")

			s.shell(b, "sleep 1; git status; sync").want(b, 0)
			status := medianOf(func() float64 { return secondsOf(func() { s.folder(b, "git", "status").want(b, 0) }) })
			b.ReportMetric(status, "git-status-s")
			for _, step := range []struct {
				name, command, script string
				side                  place
			}{
				{"diff", "diff", "echo line >>1/1/1.txt", s.exec},
				{"apply", "apply", "echo line >>1/1/1.txt", s.exec},
				{"apply-commit", "apply", "echo line >>1/1/1.txt; git commit -qam line", s.exec},
				{"sync", "sync", "echo line >>2/2/2.txt", s.folder},
			} {
				b.ReportMetric(medianOf(func() float64 {
					step.side.shell(b, step.script+"; sleep 1").want(b, 0)
					return secondsOf(func() { s.postern(b, step.command).want(b, 0) }) - status
				}), step.name+"-extra-s")
			}
		})
	}
}
