package audit

import (
	"time"

	"oncegate/internal/failure"
)

// The actions. Each is an operator's, except Release, which is an application's call to /release.
const (
	Issue       = "issue"
	Revoke      = "revoke"
	Restore     = "restore"
	ShowHistory = "show_history"
	ShowFence   = "show_fence"
	LiftFence   = "lift_fence"
	Release     = "release"
)

// The results of an action. After Failed, it may or may not have taken effect.
const (
	Done    = "done"
	Refused = "refused"
	Failed  = "failed"
)

// AllTokens is the Detail of a revocation that names no token and no subject.
const AllTokens = "all tokens"

// NewAction begins the line of an action.
func NewAction(action, policy string) *Line {
	return &Line{ID: NewID(), Action: action, Policy: policy, Enforced: true}
}

// WriteAction ends the line of an action that has returned err, and writes it.
func (log *Log) WriteAction(line *Line, err error) {
	line.Time = time.Now() // A request that was refused while the action was under way then comes before it.
	switch {
	case err == nil:
		line.Result = Done
	case failure.Is(err):
		line.Result, line.Detail = Failed, err.Error()
	default:
		line.Result, line.Detail = Refused, err.Error()
	}
	log.Write(line)
}
