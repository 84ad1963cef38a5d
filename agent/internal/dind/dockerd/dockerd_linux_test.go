package dockerd

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern-sandbox/postern/internal/contract"
)

func TestAnOldEngineThatNobodyAcceptedDoesNotStart(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "dockerd"), []byte("#!/bin/sh\necho Docker version 20.10.24"), 0o755); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", dir)
	_, err := Prepare(contract.DindSpec{RefuseOldEngine: true}, func(warning any) { t.Fatalf("it only warned: %v", warning) })
	if err == nil || !strings.Contains(err.Error(), contract.OldEngineRisk) || !strings.Contains(err.Error(), "docker.allow_old_engine") {
		t.Errorf("got %v", err)
	}
}
