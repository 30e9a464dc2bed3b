package redisstore

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"testing"
	"time"

	"oncegate/internal/store"
)

var modelDepth = flag.Int("model.depth", 4, "number of events in each ordering")

// data is what the modelled Redis holds after one write.
type data struct {
	guard   guard
	beats   map[string]int64 // by sidecar and member
	markers int              // a bit for each token
}

// process is one modelled sidecar, around the real memory and the real decisions.
type process struct {
	memory
	running bool
	known   store.GuardFile // its state_dir
	exit    exitFile
}

// model is a Redis that may come back with any prefix of its writes, and three sidecars. Time passes only when
// every running sidecar pings, which is the assumption under "Not covered": that none is frozen or cut off.
type model struct {
	now       time.Time
	log       []data
	runs      int
	sidecars  [3]process
	spentAt   []time.Time // of each token
	hadFault  bool        // a sidecar crashed, or a marker or a joining was lost
	unwatched bool        // Redis came back with an empty roster and without a marker, which is not covered
	events    []string
	broken    string
}

func (m model) clone() *model {
	m.log, m.spentAt, m.events = slices.Clip(m.log), slices.Clip(m.spentAt), slices.Clip(m.events)
	return &m
}

func (m *model) data() data { return m.log[len(m.log)-1] }

// look is one pipeline, which may write a marker.
func (m *model) look(p *process, marker int) evidence {
	m.now = m.now.Add(time.Millisecond)
	d, h := m.data(), &p.heartbeat
	h.sent++
	h.check(d.beats[p.name+h.answered.member()], d.beats[p.name+h.passed.member()])
	d.beats, d.markers = maps.Clone(d.beats), d.markers|marker
	d.beats[p.name+h.answered.member()], d.beats[p.name+h.passed.next(0).member()] = h.sent, h.sent
	if m.log = append(m.log, d); marker != 0 {
		h.notePass()
	}
	e := p.evidenceWith(d.guard, m.now)
	e.server = server{ReplicationID: strconv.Itoa(m.runs), RunID: strconv.Itoa(m.runs), Evicted: "0"}
	e.known, e.mayBeNew, e.trustsEmpty = p.known, true, true
	if p.exit.Sidecar != "" && d.beats[p.exit.Sidecar+p.exit.Passed.member()] >= p.exit.Passed.Number {
		e.predecessors = []string{p.exit.Sidecar}
	}
	return e
}

// pipeline does as sendPipeline does, and reports whether a token could pass on it.
func (m *model) pipeline(p *process, marker int, silent ...string) bool {
	e := m.look(p, marker)
	e.silent = silent
	g := nextGuard(e)
	matched := g.equal(e.guard)
	if !matched {
		g.ID = cmp.Or(g.ID, "G")
		d := m.data()
		d.guard = g
		m.log = append(m.log, d)
	}
	seen := p.see(g, m.now)
	p.accepted(g, e, m.now)
	p.known = store.GuardFile{Guard: g.ID, Notes: g.Notes, RedisFacts: store.RedisFacts{LastJoin: g.Roster.LastJoin}}
	if !matched || seen.InGracePeriod(m.now) || p.leaving {
		return false
	}
	for i, at := range m.spentAt {
		if m.data().markers&(1<<i) == 0 && !g.Refuses(&store.Claim{IssuedAt: at}) && !m.unwatched {
			m.broken = fmt.Sprint("token ", i, " could pass twice")
		}
	}
	return true
}

func (m *model) wait() {
	for range 2 {
		for i := range m.sidecars {
			if p := &m.sidecars[i]; p.running {
				m.pipeline(p, 0)
			}
		}
		m.now = m.now.Add(time.Second)
	}
}

func (m *model) start(i int) {
	p := &m.sidecars[i]
	p.running, p.memory = true, memory{name: fmt.Sprint(i, "p", len(m.events), "-"), heartbeat: newHeartbeat()}
	m.pipeline(p, 0)
}

// next gives every event that can happen now, by name.
func (m *model) next(yield func(string, func(*model))) {
	yield("wait", (*model).wait)
	for i, p := range m.sidecars {
		on := func(event string, do func(*model, *process)) {
			yield(fmt.Sprint(i, " ", event), func(m *model) { do(m, &m.sidecars[i]) })
		}
		if !p.running {
			on("starts", func(m *model, _ *process) { m.start(i) })
			continue
		}
		on("spends", func(m *model, p *process) {
			if issued := m.now; m.pipeline(p, 0) && m.pipeline(p, 1<<len(m.spentAt)) {
				m.spentAt = append(m.spentAt, issued)
			}
		})
		on("crashes", func(m *model, p *process) { p.running, m.hadFault = false, true })
		on("stops", func(m *model, p *process) {
			p.running, p.leaving = false, true
			m.pipeline(p, 0)
		})
		on("stops while Redis is down", func(m *model, p *process) {
			p.running, p.exit, m.hadFault = false, exitFile{Sidecar: p.name, Passed: p.heartbeat.passed}, true // unless it starts again in time
		})
		if others := without(m.data().guard.Roster.Sidecars, p.name); i == 0 && len(others) > 0 {
			on("drops the others, running or not", func(m *model, p *process) { m.pipeline(p, 0, others...) })
		}
	}
	for keep := len(m.log); keep > 1; keep-- {
		// Cuts that differ only in pings are all alike, so of those only the first and the last are tried.
		same := func(k int) bool {
			return k < len(m.log) && m.log[k].markers == m.log[k-1].markers && m.log[k].guard.equal(m.log[k-1].guard)
		}
		if same(keep) && same(keep-1) {
			continue
		}
		yield(fmt.Sprint("Redis keeps ", keep, " of ", len(m.log)), func(m *model) {
			before := m.data()
			m.log, m.runs = slices.Clip(m.log[:keep]), m.runs+1
			m.hadFault = m.hadFault || before.markers != m.data().markers || !before.guard.Roster.equal(m.data().guard.Roster)
			m.unwatched = m.unwatched || before.markers != m.data().markers && len(m.data().guard.Roster.Sidecars) == 0
		})
	}
}

func (m *model) explore(t *testing.T, depth int) (orderings int) {
	if depth > 0 {
		m.next(func(name string, do func(*model)) {
			after := m.clone()
			after.events = append(after.events, name)
			do(after)
			orderings += after.explore(t, depth-1)
		})
		return orderings
	}
	if !slices.ContainsFunc(m.sidecars[:], func(p process) bool { return p.running }) {
		m.sidecars[2] = process{} // with an empty state_dir
		m.start(2)
	}
	for range 4 {
		m.wait()
	}
	switch g := m.data().guard; {
	case m.broken != "":
		t.Fatalf("%s after %q", m.broken, m.events)
	case g.RollCall.isOpen():
		t.Fatalf("the roll call does not end after %q", m.events)
	case g.Newest().LostAt != 0 && !m.hadFault:
		t.Fatalf("a needless fence %+v after %q", g.Newest(), m.events)
	}
	return 1
}

func TestEveryOrderingOfASmallModel(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(*model){
		"one sidecar":             func(*model) {},
		"a second one has joined": func(m *model) { m.start(1); m.wait() },
	} {
		m := &model{now: noon, log: []data{{beats: map[string]int64{}}}}
		m.start(0)
		m.log = m.log[1:] // Redis never comes back with no guard: that is a flush.
		prepare(m)
		t.Logf("%s: %d orderings", name, m.explore(t, *modelDepth))
	}
}
