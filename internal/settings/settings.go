// Package settings reads what a user typed, as text, and lists every fault in it.
// It also holds the typed settings that config.go makes of that text.
package settings

import (
	"html/template"
	"log/slog"
	"slices"
	"time"

	"oncegate/internal/locate"
	"oncegate/internal/signing"
	"oncegate/internal/store"
)

// DefaultPolicy is the name of the policy that a route or a command means if it names none.
const DefaultPolicy = "default"

// UsualConnections is how many connections a listener serves under max_connections: auto. The proxy may serve more.
const UsualConnections = 1024

// The values of spend_on, other than request.
const (
	SpendOnConfirm = "confirm"
	SpendOnSubmit  = "submit"
)

// Config is a whole, valid configuration. docs/reference/configuration.md describes each key.
type Config struct {
	Listen, MetricsListen string
	// If ConnectionsAreAuto, MaxConnections is UsualConnections, and the proxy's number follows its memory.
	MaxConnections       int
	ConnectionsAreAuto   bool
	IdleTimeout          time.Duration
	StateDir, AdminToken string
	LogLevel             slog.Level
	LogJSON              bool
	AuditLog             string
	Proxy                Proxy

	// Add fills these three.
	Policies []*Policy
	Site     locate.Site
	byName   map[string]*Policy

	// SiteFault says why no request's policy can be chosen by its path. The /auth/ routes work all the same.
	SiteFault string
	Warnings  []string
}

// Policy is the settings of one kind of token.
type Policy struct {
	locate.Rules
	Signing                signing.Options // what the format has read
	MaxAge, ClockSkew      time.Duration
	SubjectField           string
	PathField, MethodField string

	MaxBody      int
	AllowOrigins []string

	SpendOn     string
	HeadPasses  bool // on_head: pass
	ReleaseOn   ReleaseOn
	MaxReleases int
	HelpURL     string
	MaxUses     int
	ReuseWindow time.Duration
	Pages       map[string]*template.Template // from pages_dir

	MaxWait, KeepAnswer time.Duration
	MaxAnswer           int

	Store                     store.Config
	StoreTimeout, KeepHistory time.Duration
	IgnoreFence               bool // on_loss: allow
	MaxStored                 int  // 0 unless the policy IsUndated
}

// IsUndated reports that its tokens have no signed date, so that max_age is how long a use is remembered.
func (p *Policy) IsUndated() bool { return p.Signing.Kind().Undated }

// SignedSubject is "" in registry mode, where a token's subject is in its row alone.
func (p *Policy) SignedSubject(token signing.Token) string {
	if p.Store.Registry {
		return ""
	}
	return token.Subject(p.SubjectField)
}

// SharesAKeyWith reports that both policies accept some of the same tokens.
func (p *Policy) SharesAKeyWith(other *Policy) bool {
	isAcceptedByOther := func(signer string) bool { return slices.Contains(other.Format.Signers(), signer) }
	return slices.ContainsFunc(p.Format.Signers(), isAcceptedByOther)
}

// SmallBody is the size up to which bodies have a budget of their own, so that a few large ones cannot keep them out.
const SmallBody = 1 << 20

// BodyBudgets are the most memory that the proxy gives to all the bodies that it holds for the policy.
func (p *Policy) BodyBudgets() (small, large int) {
	if p.MaxBody > SmallBody {
		large = max(16<<20, 4*(p.MaxBody+1)) // A body of unknown length takes one byte more.
	}
	return 16 << 20, large
}

// AnswerBudget is the most memory that the proxy gives to the policy's kept answers, on their way in and out.
func (p *Policy) AnswerBudget() int {
	if p.IsKeyed() { // Every call's answer is kept, and not just that of a browser.
		return max(64<<20, 4*p.MaxAnswer)
	}
	return max(16<<20, 4*p.MaxAnswer)
}

// IsSingleUse reports that no two requests can hold a token at once.
func (p *Policy) IsSingleUse() bool { return p.MaxUses <= 1 && p.ReuseWindow == 0 }

// GivesCookie reports that the proxy tells the policy's browsers apart, by a cookie.
func (p *Policy) GivesCookie() bool {
	return !p.IsCall() && p.IsSingleUse() && (p.MaxWait > 0 || p.KeepAnswer > 0)
}

// HasPageFirst reports that a browser gets a form or a button before it uses a token, and so can have the cookie.
func (p *Policy) HasPageFirst() bool {
	return p.SpendOn == SpendOnSubmit || p.SpendOn == SpendOnConfirm
}

// ServesRepeats reports that some repeats can wait for a use, or get its answer.
func (p *Policy) ServesRepeats() bool {
	return p.IsCall() || p.ReleaseOn.Always || p.GivesCookie() && p.HasPageFirst()
}

// Add puts a policy after those that the configuration has.
func (c *Config) Add(p *Policy) {
	if c.byName == nil {
		c.byName = map[string]*Policy{}
	}
	c.byName[p.Name] = p
	c.Policies = append(c.Policies, p)
	c.Site.Add(&p.Rules)
}

// Policy is nil if no policy has that name.
func (c *Config) Policy(name string) *Policy { return c.byName[name] }

// SlowestStore is the longest store_timeout.
func (c *Config) SlowestStore() (slowest time.Duration) {
	for _, p := range c.Policies {
		slowest = max(slowest, p.StoreTimeout)
	}
	return slowest
}
