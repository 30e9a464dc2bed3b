package redisstore

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"oncegate/internal/store"
)

const stateVersion = 1

// stateFile records in state_dir that a master had a guard. When Redis and every sidecar have
// restarted, it is all that tells a Redis that lost everything from a new one.
type stateFile struct {
	Version   int    `json:"version"`
	Store     string `json:"store"`
	KeyPrefix string `json:"key_prefix"`
	Guard     string `json:"guard"`
	// Durable repeats the guard's field. A server that has stopped writing to disk would
	// restart with an older guard, which still says that the server is durable.
	Durable string `json:"durable,omitempty"`
}

// stateFolder holds the state files of one store and key_prefix.
type stateFolder struct {
	path, store, keyPrefix string
	unwritable             error // why no file can be kept there
}

func openStateFolder(stateDir, label, keyPrefix string) stateFolder {
	place := sha256.Sum256([]byte(label + "\n" + keyPrefix))
	path := filepath.Join(stateDir, fmt.Sprintf("redis-%x", place[:8]))
	return stateFolder{path, label, keyPrefix, store.CouldWrite(path)}
}

func (f stateFolder) file(slot int) string {
	if slot == noSlot {
		return filepath.Join(f.path, "guard.json")
	}
	return filepath.Join(f.path, "guard-"+strconv.Itoa(slot)+".json")
}

// exists reports whether this sidecar ever saw a guard on any master of the store.
func (f stateFolder) exists() bool {
	_, err := os.Stat(f.path)
	return !errors.Is(err, os.ErrNotExist)
}

// load returns a file with no Guard if this sidecar never saw one.
func (f stateFolder) load(slot int) (file stateFile, err error) {
	data, err := os.ReadFile(f.file(slot))
	if errors.Is(err, os.ErrNotExist) || err != nil && f.unwritable != nil {
		return file, nil
	}
	damaged := err != nil || json.Unmarshal(data, &file) != nil || file.Guard == ""
	if file.Version > stateVersion {
		return file, fmt.Errorf("%s has format version %d, and this oncegate reads up to %d: upgrade it", f.file(slot), file.Version, stateVersion)
	}
	if damaged {
		return stateFile{Guard: "unreadable"}, nil // No guard has this id, so this counts as a loss.
	}
	return file, nil
}

func (f stateFolder) save(slot int, file stateFile) error {
	if f.unwritable != nil {
		return nil
	}
	file.Version, file.Store, file.KeyPrefix = stateVersion, f.store, f.keyPrefix
	data, _ := json.Marshal(file) // Strings always encode.
	if err := store.WriteFile(f.file(slot), append(data, '\n')); err != nil {
		return fmt.Errorf("state_dir: %w", err)
	}
	return nil
}
