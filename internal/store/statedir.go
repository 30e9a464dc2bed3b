package store

import (
	"errors"
	"os"
	"path/filepath"
)

// CouldWrite reports whether files could be made in folder, which need not exist. It leaves nothing behind.
func CouldWrite(folder string) error {
	trial, err := os.MkdirTemp(folder, ".oncegate-trial-")
	if parent := filepath.Dir(folder); errors.Is(err, os.ErrNotExist) && parent != folder {
		if _, missing := os.Lstat(folder); missing != nil {
			return CouldWrite(parent)
		}
	}
	if err != nil {
		return err
	}
	return os.Remove(trial)
}

// WriteFile replaces a file in state_dir whole, and returns once it would survive a crash.
func WriteFile(path string, data []byte) error {
	folder := filepath.Dir(path)
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return err
	}
	file, err := os.CreateTemp(folder, ".new-")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = file.Write(data)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	// A new name is durable only once its folder is synced, and the two folders above may be new as well.
	for range 3 {
		if dir, err := os.Open(folder); err == nil {
			_ = dir.Sync() // not every file system can
			dir.Close()
		}
		folder = filepath.Dir(folder)
	}
	return nil
}
