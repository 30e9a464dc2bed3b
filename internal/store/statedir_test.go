package store

import (
	"os"
	"path/filepath"
	"testing"

	"oncegate/internal/expect"
)

func TestAFileThatOthersCouldReadIsPrivateOnceItIsWritten(t *testing.T) {
	path := filepath.Join(t.TempDir(), "guard.json")
	expect.Must(0, writeFile(path, []byte("old")))
	expect.Must(0, os.Chmod(path, 0o644)) //nolint:gosec // A restore may leave it so.

	expect.Must(0, writeFile(path, []byte("new")))
	expect.Equal(t, "the content", string(expect.Must(os.ReadFile(path))), "new")
	expect.Equal(t, "the mode", expect.Must(os.Stat(path)).Mode().Perm(), 0o600)
	expect.Equal(t, "files in the folder", len(expect.Must(os.ReadDir(filepath.Dir(path)))), 1)
}
