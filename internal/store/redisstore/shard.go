package redisstore

import (
	"context"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/store"
	"oncegate/internal/store/batch"
)

// shard is one master, with its markers and its guard. Only a Cluster has more than one.
type shard struct {
	*setup
	master     func(context.Context) (*redis.Client, error)
	afterFault func(error) error // sees each pipeline that has failed
	mayBeNew   func() bool       // whether a missing guard may mean a first deployment
	slot       int               // the master's first slot in a Cluster
	appeared   bool              // that slot became a master's first while this sidecar ran

	guardKey, lifetimesKey, heartbeatKey, canaryKey string

	queue               *batch.Queue[step, reply]
	inquiries, finishes *besideQueue
	remembered          store.GuardMemory

	// The queue runs one pipeline at a time, and nothing else touches the fields below.
	memory
	predecessors  []exitFile
	settingsRead  time.Time       // when the server's settings were last read
	noCutoffs     map[string]bool // the signing keys that had no cutoffs in the last pipeline
	parsed        guard           // the guard is parsed again only when its text changes
	parsedText    string
	watch         guardWatch
	lifetimeNames *lifetimeNames // nil if the next pipeline must read all the lifetimes
}

func newShard(
	common *setup,
	slot int,
	master func(context.Context) (*redis.Client, error),
	mayBeNew func() bool,
) *shard {
	s := &shard{
		setup:        common,
		master:       master,
		afterFault:   func(fault error) error { return fault },
		mayBeNew:     mayBeNew,
		slot:         slot,
		noCutoffs:    map[string]bool{},
		guardKey:     common.key("guard", slot),
		lifetimesKey: common.key("lifetimes", slot),
		canaryKey:    common.key("canary", slot),
		memory:       memory{name: newName(common.StateDir), heartbeat: newHeartbeat()},
	}
	s.heartbeatKey = s.heartbeatKeyOf(s.name)
	s.remembered = store.GuardMemory{Folder: common.state, File: "guard.json", OnLoss: common.events.Loss}
	if slot != noSlot {
		s.remembered.File = "guard-" + strconv.Itoa(slot) + ".json"
	}
	s.loadPredecessors()
	s.queue = batch.New(func(ctx context.Context, calls []*batch.Call[step, reply]) error {
		err := s.sendPipeline(ctx, calls)
		if err != nil {
			return s.afterFault(withCure(asMoved(err)))
		}
		return nil
	})
	s.inquiries = batch.New(s.sendBeside)
	s.finishes = batch.New(s.sendBeside)
	return s
}

func (s *shard) close() {
	s.queue.Close()
	s.inquiries.Close()
	s.finishes.Close()
	s.watch.close()
}

// key names one of oncegate's own records. In a Cluster the name puts it in the given slot.
func (s *setup) key(name string, slot int) string {
	return s.KeyPrefix + "oncegate:" + name + hashTag(slot)
}

// claim carries out the moves that claim.go chooses, each in the next pipeline, until one is an answer.
func (s *shard) claim(ctx context.Context, c *store.Claim) (store.Outcome, error) {
	var w writes
	m := move{action: firstAction(c, s.remembered.Latest(), time.Now())}
	for m.action != noAction {
		r, err := s.queue.Do(ctx, step{action: m.action, claim: c})
		if err != nil {
			return store.Outcome{}, err
		}
		w = writes{sent: w.sent || m.action == writeMarker, created: w.created || r.marker == markerCreated}
		m = nextMove(c, w, r, time.Now())
	}
	if m.erase {
		// If this fails, the token stays spent, which is safe.
		_, _ = s.undo(ctx, store.Undo{Marker: c.Marker(), Reason: store.NotPassed})
	}
	return m.outcome, m.err
}
