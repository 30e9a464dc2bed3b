package testserver

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// NoteUse lets .ci/run repeat only the tests that use a program, on another build of it. If PROGRAM_USES names
// a folder, the file there with the program's name gets a line for the test, which is a pattern for go test -run.
func NoteUse(t testing.TB, program string) {
	t.Helper()
	folder := os.Getenv("PROGRAM_USES")
	if folder == "" {
		return
	}
	file, err := os.OpenFile(filepath.Join(folder, program), os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
	_, err = fmt.Fprintln(file, pattern)
	if err != nil {
		t.Fatal(err)
	}
}
