package store

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"
)

// StateVersion is in each file of a StateFolder.
const StateVersion = 1

// ErrDamaged is a file in state_dir that is there and cannot be read.
var ErrDamaged = errors.New("a file in state_dir is damaged")

// NoStateDir is the StateDir of a command that visits a store.
const NoStateDir = ""

// IsVisit reports a command's store. It remembers nothing, and its settings may not be quite the server's.
// So it leaves it to the sidecars to judge a restart or a loss, and to say which records have run out.
func (c Config) IsVisit() bool { return c.StateDir == NoStateDir }

// ErrNeedsSidecar is a visitor's answer until a sidecar has made that judgement.
var ErrNeedsSidecar = errors.New(
	"it has restarted or may have lost data, and no sidecar has checked it since; start oncegate serve first",
)

// StateFolder is a folder in state_dir, with JSON files that each have a version. The zero one keeps no files.
type StateFolder struct {
	Path       string
	Unwritable error // why no file can be kept there; Save then does nothing
	place      Place
}

// OpenStateFolder gives each place its own folder. It creates nothing yet.
func OpenStateFolder(c Config, kind, within string) StateFolder {
	name := sha256.Sum256([]byte(c.Label + "\n" + within))
	folder := folderIn(c.StateDir, fmt.Sprintf("%s-%x", kind, name[:8]))
	folder.place = c.Place
	return folder
}

func folderIn(stateDir, name string) StateFolder {
	if stateDir == NoStateDir {
		return StateFolder{}
	}
	path := filepath.Join(stateDir, name)
	return StateFolder{Path: path, Unwritable: CouldWrite(path)}
}

// Advice warns of a folder that cannot be written.
func (f StateFolder) Advice(c Config) []string {
	if f.Unwritable == nil || !c.TrustEmpty {
		return nil
	}
	return []string{fmt.Sprintf("state_dir cannot be written (%v), so an empty store counts as a loss; "+
		"make it writable, or set trust_empty_store: false", f.Unwritable)}
}

// Load reads a file, if it is there.
func (f StateFolder) Load(name string, into any) (found bool, err error) {
	if f.Path == "" {
		return false, nil
	}
	path := filepath.Join(f.Path, name)
	data, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) || err != nil && f.Unwritable != nil {
		return false, nil
	}
	var header struct{ Version int }
	if json.Unmarshal(data, &header) == nil && header.Version > StateVersion {
		return true, fmt.Errorf(
			"%s has format version %d, and this oncegate reads up to %d: upgrade it",
			path, header.Version, StateVersion,
		)
	}
	if err != nil || json.Unmarshal(data, into) != nil {
		return true, ErrDamaged
	}
	return true, nil
}

// Save replaces a file whole, and returns once it would survive a power cut.
func (f StateFolder) Save(name string, value any) error {
	if f.Path == "" || f.Unwritable != nil {
		return nil
	}
	data, _ := json.Marshal(value) // Strings and numbers always encode.
	err := writeFile(filepath.Join(f.Path, name), append(data, '\n'))
	if err != nil {
		return fmt.Errorf("state_dir: %w", err)
	}
	return nil
}

// SaveQuickly overwrites a small file in place, and does not wait for the disk.
// That survives kill -9, but perhaps not a power cut.
func (f StateFolder) SaveQuickly(name string, value any) error {
	if f.Path == "" {
		return nil
	}
	file, err := os.OpenFile(filepath.Join(f.Path, name), os.O_WRONLY, 0)
	if err != nil {
		return f.Save(name, value)
	}
	data, _ := json.Marshal(value)
	_, err = fmt.Fprintf(file, "%-1023s\n", data) // The spaces cover what was there.
	err = errors.Join(err, file.Close())
	if err != nil {
		return fmt.Errorf("state_dir: %w", err)
	}
	return nil
}

// CouldWrite reports whether files could be made in folder, which need not exist. It leaves nothing behind.
func CouldWrite(folder string) error {
	trial, err := os.MkdirTemp(folder, ".oncegate-trial-")
	parent := filepath.Dir(folder)
	if errors.Is(err, os.ErrNotExist) && parent != folder {
		_, missing := os.Lstat(folder)
		if missing != nil {
			return CouldWrite(parent)
		}
	}
	if err != nil {
		return err
	}
	return os.Remove(trial)
}

func writeFile(path string, data []byte) error {
	folder := filepath.Dir(path)
	err := os.MkdirAll(folder, 0o700)
	if err != nil {
		return err
	}
	err = replaceFile(path, data)
	if err != nil {
		return err
	}
	// A new name is durable only once its folder is synced, and the two folders above may be new as well.
	for range 3 {
		dir, err := os.Open(folder)
		if err == nil {
			_ = dir.Sync() // not every file system can
			dir.Close()
		}
		folder = filepath.Dir(folder)
	}
	return nil
}

// replaceFile is atomic. Unlike renameio.WriteFile, it does not keep the looser mode of a file from a backup.
func replaceFile(path string, data []byte) error {
	// Without WithTempDir, the file could be written in the system's temporary folder first.
	file, err := renameio.NewPendingFile(path,
		renameio.WithTempDir(filepath.Dir(path)), renameio.WithStaticPermissions(0o600))
	if err != nil {
		return err
	}
	defer func() { _ = file.Cleanup() }()
	_, err = file.Write(data)
	if err != nil {
		return err
	}
	return file.CloseAtomicallyReplace()
}
