package settings

import (
	"errors"
	"fmt"

	"oncegate/internal/store"
)

// Records says where a running sidecar has kept its records. Neither a reload nor a handover may move them,
// since requests that still run on the old settings would spend tokens where the new ones do not look.
// A sidecar sends it to its successor as JSON, so the names must not change.
type Records struct {
	StateDir string                 `json:"state_dir"`
	Places   map[string]store.Place `json:"places"` // for each signing key
}

// Add notes the places of a configuration that is about to be served.
func (r *Records) Add(cfg *Config) {
	r.StateDir = cfg.StateDir
	if r.Places == nil {
		r.Places = map[string]store.Place{}
	}
	for _, p := range cfg.Policies {
		for _, signer := range p.Format.Signers() {
			r.Places[signer] = p.Store.Place
		}
	}
}

// StayIn fails if the configuration would move any of them.
func (r *Records) StayIn(next *Config) error {
	if next.StateDir != r.StateDir {
		return errors.New("state_dir needs a restart to change, and that must be a full stop and start")
	}
	for _, p := range next.Policies {
		for _, signer := range p.Format.Signers() {
			place, known := r.Places[signer]
			if known && place != p.Store.Place {
				return fmt.Errorf("policy %s: store, key_prefix, mode and registry_table need a restart to change, "+
					"and that must be a full stop and start; it raises a fence unless you follow "+
					"docs/guides/move-store.md", p.Name)
			}
		}
	}
	return nil
}
