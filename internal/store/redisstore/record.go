package redisstore

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"oncegate/internal/statedir"
)

const recordVersion = 1

// record is the note in state_dir that a store had a guard. It is what tells a Redis that
// lost everything from a new one, when every sidecar has restarted too.
type record struct {
	*Options
	folder string
	// unwritable is why the note cannot be kept. An empty Redis is then never trusted.
	unwritable error
}

type recordFile struct {
	Version   int    `json:"version"`
	Store     string `json:"store"`
	KeyPrefix string `json:"key_prefix"`
	Guard     string `json:"guard"`
	// Durable is kept here too, since a server that has stopped writing to disk keeps an older guard there.
	Durable string `json:"durable,omitempty"`
}

func openRecord(o *Options) *record {
	place := sha256.Sum256([]byte(o.Address.String() + "\n" + o.KeyPrefix))
	folder := filepath.Join(o.StateDir, fmt.Sprintf("redis-%x", place[:8]))
	return &record{Options: o, folder: folder, unwritable: statedir.CouldWrite(folder)}
}

func (r *record) trustsEmpty() bool { return r.TrustEmpty && r.unwritable == nil }

func (r *record) path(slot int) string {
	if slot == noSlot {
		return filepath.Join(r.folder, "guard.json")
	}
	return filepath.Join(r.folder, "guard-"+strconv.Itoa(slot)+".json")
}

// used reports whether any master of the store had a guard.
func (r *record) used() bool {
	_, err := os.Stat(r.folder)
	return !errors.Is(err, os.ErrNotExist)
}

// load returns what was last seen, which has no Guard if there never was one.
func (r *record) load(slot int) (file recordFile, err error) {
	data, err := os.ReadFile(r.path(slot))
	if errors.Is(err, os.ErrNotExist) || err != nil && r.unwritable != nil {
		return file, nil
	}
	damaged := err != nil || json.Unmarshal(data, &file) != nil || file.Guard == ""
	if file.Version > recordVersion {
		return file, fmt.Errorf("%s has format version %d, and this oncegate reads up to %d: upgrade it", r.path(slot), file.Version, recordVersion)
	}
	if damaged {
		return recordFile{Guard: "unreadable"}, nil // there was a guard, and no guard has this id
	}
	return file, nil
}

func (r *record) save(slot int, file recordFile) error {
	if r.unwritable != nil {
		return nil
	}
	file.Version, file.Store, file.KeyPrefix = recordVersion, r.Address.String(), r.KeyPrefix
	data, _ := json.Marshal(file) // strings always encode
	if err := statedir.Write(r.path(slot), append(data, '\n')); err != nil {
		return fmt.Errorf("state_dir: %w", err)
	}
	return nil
}
