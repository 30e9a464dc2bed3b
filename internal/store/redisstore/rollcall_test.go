package redisstore

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"oncegate/internal/expect"
)

// Older sidecars read and write these flags in the same guard record.
func TestEachStateOfARollCallIsStoredAsItsFlags(t *testing.T) {
	for state, flags := range map[rollCallState]string{
		replicaJoined:     ``,
		serverReplaced:    `,"grace":true`,
		backFromDisk:      `,"grace":true,"from_disk":true`,
		backFromOlderDisk: `,"grace":true,"from_disk":true,"older":true`,
	} {
		call := rollCall{State: state, Began: 5, Server: server{RunID: "p"}, Awaited: []string{"a"}}
		stored := `{"began":5,"server":{"run_id":"p"},"awaited":["a"]` + flags + `}`
		expect.Equal(t, "written", string(expect.Must(json.Marshal(call))), stored)
		read := expect.Must(parseGuard(`{"version":1,"id":"G","roll_call":` + stored + `}`))
		expect.Equal(t, "read", read.RollCall.equal(call), true)
	}

	older := expect.Must(parseGuard(`{"version":1,"id":"G","roll_call":{"began":5,"grace":true,"older":true}}`))
	expect.Equal(t, "older data on a server that is not durable", older.RollCall.State, serverReplaced)
	g := quiet().guard
	expect.Equal(t, "a guard with no roll call has the key", strings.Contains(g.encode(), "roll_call"), false)
}

func TestASecondChangeNeverAsksForLessProof(t *testing.T) {
	earlierStates := []rollCallState{noRollCall, replicaJoined, serverReplaced, backFromDisk, backFromOlderDisk}
	for name, c := range map[string]struct {
		events []event
		want   []rollCallState // after each of earlierStates
	}{
		"a replica joins":   {[]event{newReplID}, []rollCallState{replicaJoined, replicaJoined, serverReplaced, serverReplaced, serverReplaced}},
		"a durable restart": {[]event{restarted}, []rollCallState{backFromDisk, serverReplaced, serverReplaced, backFromDisk, backFromOlderDisk}},
		"a weak restart":    {[]event{weak, restarted}, slices.Repeat([]rollCallState{serverReplaced}, 5)},
	} {
		e := quiet()
		for _, happen := range c.events {
			happen(&e)
		}
		for i, earlier := range earlierStates {
			expect.Equal(t, fmt.Sprint(name, " in the state ", earlier), stateAfterChange(earlier, e), c.want[i])
		}
	}
}
