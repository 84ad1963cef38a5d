package agent

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"syscall"
	"time"

	"golang.org/x/term"
)

const (
	// stopGrace is how long the commands in an idle container get to end.
	stopGrace    = time.Second
	spareThreads = 8
)

// supervisor does the duties of PID 1. It alone waits for children.
type supervisor struct {
	signals  chan os.Signal
	children chan os.Signal // apart, so that a flood of signals cannot hide an exit
	workload int            // its pid, or 0 when idle
	stopping bool           // whether it has been asked to stop
}

func newSupervisor() *supervisor {
	s := &supervisor{signals: make(chan os.Signal, 128), children: make(chan os.Signal, 1)}
	signal.Notify(s.signals)
	signal.Notify(s.children, syscall.SIGCHLD)
	reserveThreads()
	return s
}

// reserveThreads starts the threads that the init may need later. Go dies if it
// cannot start one, and by then the workload may have used up the container's pids.
func reserveThreads() {
	runtime.GOMAXPROCS(1)
	var locked, done sync.WaitGroup
	locked.Add(spareThreads)
	for range spareThreads {
		done.Go(func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			locked.Done()
			locked.Wait()
		})
	}
	done.Wait()
}

// start runs the workload as a job of its own, which has the terminal if there is one.
func (s *supervisor) start(path string, argv ...string) (err error) {
	s.workload, err = syscall.ForkExec(path, argv, &syscall.ProcAttr{
		Env:   os.Environ(),
		Files: []uintptr{0, 1, 2},
		Sys:   &syscall.SysProcAttr{Setpgid: true, Foreground: term.IsTerminal(0)},
	})
	if err != nil {
		return fmt.Errorf("start the workload: %w", err)
	}
	return nil
}

// wait passes signals on and reaps orphans until the workload ends, and returns
// its status. With no workload it returns 0 on SIGTERM or SIGINT.
func (s *supervisor) wait() int {
	for {
		select {
		case <-s.children:
			if status, ended := s.reap(); ended {
				return status
			}
		case received := <-s.signals:
			s.stopping = s.stopping || received == syscall.SIGTERM || received == syscall.SIGINT
			switch sig := received.(syscall.Signal); {
			case sig == syscall.SIGCHLD, sig == syscall.SIGURG, sig == syscall.SIGPIPE,
				sig == syscall.SIGTTIN, sig == syscall.SIGTTOU:
				// These are about the init itself.
			case s.workload != 0:
				_ = syscall.Kill(s.workload, sig) // if it has just ended, SIGCHLD follows
			case sig == syscall.SIGTERM, sig == syscall.SIGINT:
				s.stopEntered()
				return 0
			}
		}
	}
}

// reap collects every child that has ended, and reports whether the workload has.
func (s *supervisor) reap() (status int, ended bool) {
	for {
		var ws syscall.WaitStatus
		pid, err := syscall.Wait4(-1, &ws, syscall.WNOHANG, nil)
		switch {
		case errors.Is(err, syscall.EINTR):
		case pid <= 0:
			return 0, false
		case pid == s.workload && ws.Signaled():
			return signalStatus(ws.Signal()), true
		case pid == s.workload:
			return ws.ExitStatus(), true
		}
	}
}

// stopEntered warns the container's other processes, which die with the init.
func (s *supervisor) stopEntered() {
	if os.Getpid() != 1 {
		return // to any other process, -1 is not just its container
	}
	_ = syscall.Kill(-1, syscall.SIGTERM) // fails if there is none
	_ = retry(stopGrace, func() error {
		s.reap()
		if syscall.Kill(-1, 0) == nil {
			return errors.New("processes remain")
		}
		return nil
	})
}

func signalStatus(sig syscall.Signal) int { return 128 + int(sig) }
