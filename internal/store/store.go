// Package store says what a store is asked and what it answers, opens one, and watches its health.
// Each kind of store has a folder below this one.
package store

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"golang.org/x/sync/semaphore"
)

// Backend is what every kind of store does. An error always means that the store cannot be sure.
type Backend interface {
	// Claim writes a token's marker unless it has one, in one atomic step.
	Claim(context.Context, Claim) (Outcome, error)
	// Undo erases the marker of one use and of no other, in one atomic step.
	Undo(context.Context, Undo) (Undone, error)
	// Progress says whether a token's first use still runs, and how it ended. It writes nothing.
	Progress(context.Context, Inquiry) (Progress, error)
	// Finish records how a use ended, and keeps its answer.
	Finish(context.Context, Finish) error
	// Revoke takes effect on every sidecar from its next claim on.
	Revoke(context.Context, Revocation) error
	// Ping reports whether a claim could be made now. Like a claim, it notices a loss of data.
	Ping(context.Context) error
	// Guards returns the guards as this sidecar last saw them. Only a Redis Cluster has more than one.
	Guards() []*Seen
	// Amend changes the notes of each guard, atomically. It may call change more than once.
	Amend(ctx context.Context, change func(Notes) Notes) error
	// Advise fails if the server denies a command that oncegate needs.
	Advise(context.Context) (Advice, error)
	Close()
}

// Advice is what the operator should know about a store that answers.
type Advice struct {
	Schema string // the PostgreSQL schema that has the tables
	// MaxMemory is the most that Redis may hold, on all its masters together. It is 0 if no limit is known.
	MaxMemory int
	// MayLoseWrites is set unless the store is known to have each write on disk before it answers.
	MayLoseWrites bool
	Warnings      []string // the server's settings that lose data, and the losses that cannot be seen
}

// Address is a parsed store URL. Each kind of store has its own type, which must be comparable.
type Address interface {
	// Open does not wait for a server.
	Open(Config, Options, Events) (Backend, error)
	// Passwords lists the texts that must be kept out of messages.
	Passwords() []string
}

// Place is where markers are kept. Two stores see each other's markers if their places are equal.
type Place struct {
	Label     string `json:"store"`            // the URL without its credentials, for logs and metrics
	Schema    string `json:"schema,omitempty"` // whatever else can choose PostgreSQL's schema
	KeyPrefix string `json:"key_prefix,omitempty"`
	Registry  bool   `json:"registry,omitempty"`
	// RegistryTable is the application's table of nonces, or "" for oncegate's own.
	RegistryTable string `json:"registry_table,omitempty"`
}

// Config is a policy's store settings. Policies with equal ones share one Store.
type Config struct {
	Place
	Address          Address
	IsRedis, UsesTLS bool
	IsEmbedded       bool   // the database runs inside this process
	CAPEM            string // the content of store_ca_file
	StateDir         string
	// TrustEmpty takes an empty store for a new one, unless StateDir shows that it was used.
	TrustEmpty bool
}

// TrustsEmpty is false if the folder cannot be written, since it could then never show that the store was used.
func (c Config) TrustsEmpty(folder StateFolder) bool { return c.TrustEmpty && folder.Unwritable == nil }

// Options sum up the policies that share a Store.
type Options struct {
	Timeout                        time.Duration // the longest store_timeout
	SomeObeyFence, SomeIgnoreFence bool          // by their on_loss
	SomeCountUses                  bool          // by their max_uses
	SomeRelease                    bool          // by their release_on, or as webhooks
	// ReadOnly makes the store create and change nothing, for the commands check and inspect.
	ReadOnly bool
}

// Store is a Backend whose answers are counted in the metrics, and whose faults are logged.
type Store struct {
	Backend
	Options
	Config Config
	Ledger Ledger // nil unless the backend keeps rows
	opened time.Time
	health
	announcer
	undoer
}

// Open does not wait for a server, so it succeeds while the store is down.
func Open(c Config, o Options, metricsFor func(label string) Metrics) (s *Store, err error) {
	s = &Store{
		Options: o,
		Config:  c,
		opened:  time.Now(),
		undoer:  undoer{unsure: map[string][]*lateUndo{}},
		announcer: announcer{
			turn:  semaphore.NewWeighted(1),
			homes: map[string]home{},
			files: folderIn(c.StateDir, "keys"),
		},
	}
	s.Backend, err = c.Address.Open(c, o, Events{s.reportLoss, s.reportHarmless})
	if err != nil {
		return nil, fmt.Errorf("store %s: %w", c.Label, err)
	}
	s.metrics = metricsFor(c.Label)
	s.faultLog.Interval = 10 * time.Second
	s.evictionLog.Interval = 10 * time.Second
	s.checkLog.Interval = time.Minute
	s.Ledger, _ = s.Backend.(Ledger)
	return s, nil
}

// Close makes one last try at the undos that are due, and says goodbye where the store keeps a list of sidecars.
func (s *Store) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), s.Timeout)
	defer cancel()
	s.undoDue(ctx)
	listed, ok := s.Backend.(interface{ Leave(context.Context) })
	if ok {
		listed.Leave(ctx)
	}
	s.Backend.Close()
}

// Ledger is a Backend that keeps rows, which do not expire by themselves.
type Ledger interface {
	Register(context.Context, Registration) error
	History(context.Context, HistoryQuery) ([]Use, error)
	Clean(context.Context, Retention) (deleted int64, err error)
	PurgeRegistryTable(ctx context.Context, createdBefore time.Time) (deleted int64, err error)
}

// Registration is a new token's row in the registry.
type Registration struct {
	Policy, Nonce, Subject string
	IssuedAt, ExpiresAt    time.Time
}

// ErrRejected is a Registration that the table will not take.
var ErrRejected = errors.New("the registry's table rejects that subject")

// Use is one line of the history.
type Use struct {
	TokenID  string    `json:"token_id"`
	Subject  string    `json:"subject"`
	UsedAt   time.Time `json:"used_at"`
	Released bool      `json:"released,omitempty"`
	Restored bool      `json:"restored,omitempty"` // The use stood, until an operator gave the token another.
	Number   int32     `json:"-"`                  // 1 for a token's first use, and below 0 for one that was undone
}

// HistoryQuery asks for the uses of one token, or else of one subject.
type HistoryQuery struct {
	Policy, TokenID, Subject string
	After                    Use // the last of the page before, if there was one
	Limit                    int
}

// Retention says which of a policy's records may go.
type Retention struct {
	Policy                      string
	ExpiredBefore, IssuedBefore time.Time
	Now                         time.Time // The kept answers that have run out by now go too, whatever their policy.
}

// Explain returns a store's error in a form that is safe to show. It returns nil for nil.
func (s *Store) Explain(err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("no answer within store_timeout: %w", err)
	}
	// A server that does not know a command repeats its arguments, which may include the password.
	for _, password := range s.Config.Address.Passwords() {
		if password != "" && strings.Contains(err.Error(), password) {
			err = masked{strings.ReplaceAll(err.Error(), password, "***"), err}
		}
	}
	return err
}

// masked is still its cause to errors.Is. A password such as "oncegate" also occurs in errors that callers wait out.
type masked struct {
	text  string
	cause error
}

func (m masked) Error() string        { return m.text }
func (m masked) Is(target error) bool { return errors.Is(m.cause, target) }
