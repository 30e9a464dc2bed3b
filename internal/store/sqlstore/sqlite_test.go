package sqlstore

import (
	"context"
	"database/sql"
	"path/filepath"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/store"
)

func TestARestoredSQLiteFileReturnsToItsLogUnlessItIsTheApplications(t *testing.T) {
	for want, table := range map[string]string{"wal": "oncegate_other", "delete": "users"} {
		path := filepath.Join(t.TempDir(), "db")
		spendIn := func(path string) {
			s := openAt(t, SQLiteAddress(path), store.Config{}, store.Options{})
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			expect.Equal(t, "a token", expect.Must(s.Claim(ctx, store.Claim{TokenID: path, IssuedAt: time.Now()})).State, store.Fresh)
		}
		run := func(path, statement string) (answer string) {
			db := expect.Must(sql.Open("sqlite", path))
			defer db.Close()
			_ = db.QueryRow(statement).Scan(&answer) // Only the last statement has one.
			return answer
		}
		spendIn(path)
		run(path, "VACUUM INTO '"+path+".backup'")
		run(path+".backup", "CREATE TABLE "+table+" (a)")
		spendIn(path + ".backup")
		expect.Equal(t, "its journal mode", run(path+".backup", "PRAGMA journal_mode"), want)
	}
}
