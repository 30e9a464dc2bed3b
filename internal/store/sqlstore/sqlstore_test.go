package sqlstore

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"oncegate/internal/store"
)

func open(t *testing.T, path string) (*Store, context.Context) {
	s, err := OpenSQLite(path, false)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	t.Cleanup(func() { cancel(); s.Close() })
	return s, ctx
}

func TestCleanDeletesOnlyWhatExpired(t *testing.T) {
	s, ctx := open(t, filepath.Join(t.TempDir(), "db"))
	now := time.Now()
	var group sync.WaitGroup
	for i := range cleanBatch + 2 {
		group.Go(func() {
			ttl := time.Second
			if i == 0 {
				ttl = time.Minute
			}
			if _, err := s.Claim(ctx, store.Claim{TokenID: strconv.Itoa(i), Attempt: 1, Now: now, TTL: ttl}); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
	if deleted, err := s.Clean(ctx, now.Add(time.Minute)); deleted != cleanBatch+1 || err != nil {
		t.Errorf("deleted %d, %v", deleted, err)
	}
	if outcome, err := s.Claim(ctx, store.Claim{TokenID: "0", Peek: true}); outcome.State != store.Spent {
		t.Errorf("the live row: %v, %v", outcome, err)
	}
}

func TestTablesOfALaterReleaseAreRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "db")
	s, ctx := open(t, path)
	if err := s.Ping(ctx); err != nil {
		t.Fatal(err)
	}
	if _, err := s.db.Exec(`INSERT INTO oncegate_schema VALUES (99)`); err != nil {
		t.Fatal(err)
	}
	if later, ctx := open(t, path); later.Ping(ctx) == nil || !strings.Contains(later.Ping(ctx).Error(), "version 99") {
		t.Errorf("got %v", later.Ping(ctx))
	}
}

func TestAClaimGivesUpOnALockedFileAndSpendsNothing(t *testing.T) {
	path := filepath.Join(t.TempDir(), "db")
	s, ctx := open(t, path)
	other, _ := open(t, path)
	lock, err := other.db.Begin()
	if err != nil {
		t.Fatal(err)
	}
	short, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
	defer cancel()
	if _, err := s.Claim(short, store.Claim{TokenID: "a", Attempt: 1}); err == nil {
		t.Error("the claim went through the lock")
	}
	_ = lock.Rollback()
	if outcome, err := s.Claim(ctx, store.Claim{TokenID: "a", Attempt: 2}); outcome.State != store.Fresh {
		t.Errorf("afterwards: %v, %v", outcome, err)
	}
}

func TestLookingMakesNoFile(t *testing.T) {
	folder := filepath.Join(t.TempDir(), "state")
	s, err := OpenSQLite(filepath.Join(folder, "db"), true)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	if _, err := os.Stat(folder); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the folder: %v", err)
	}
}
