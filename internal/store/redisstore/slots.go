package redisstore

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"
)

const (
	slotCount = 16384
	noSlot    = -1
)

var errMoved = errors.New("a slot of the Cluster is moving")

// asMoved marks the errors that a newer map of the slots will mend.
func asMoved(err error) error {
	if err == nil {
		return nil
	}
	_, moved := redis.IsMovedError(err)
	_, asked := redis.IsAskError(err)
	if asked || moved {
		// It may not be a Cluster store at all, so the message says what to do then.
		return fmt.Errorf("%w, or the store's URL should start with redis+cluster://: %w", errMoved, err)
	}
	return err
}

// slotOf is the Cluster's CRC-16 of a key, or of its {hash tag}. go-redis keeps its own private.
func slotOf(key string) int {
	_, rest, opened := strings.Cut(key, "{")
	if opened {
		key, _, _ = strings.Cut(rest, "}")
	}
	var crc uint16
	for i := range len(key) {
		crc ^= uint16(key[i]) << 8
		for range 8 {
			crc = crc<<1 ^ crc>>15*0x1021
		}
	}
	return int(crc % slotCount)
}

// hashTag is a suffix that puts a key in a slot. Every sidecar picks the same one.
func hashTag(slot int) string {
	if slot == noSlot {
		return ""
	}
	return ":{" + strconv.Itoa(tags()[slot]) + "}"
}

// tags has the smallest positive number that hashes to each slot.
var tags = sync.OnceValue(func() *[slotCount]int {
	var table [slotCount]int
	for n, missing := 1, slotCount; missing > 0; n++ {
		slot := slotOf(strconv.Itoa(n))
		if table[slot] == 0 {
			table[slot] = n
			missing--
		}
	}
	return &table
})

// ownSlots reads a node's epoch and slots from its CLUSTER NODES. The epoch shows a slot that
// left and came back. It fails unless the node's first slot is the one that holds our guard.
func ownSlots(nodes string, first int) (string, error) {
	for line := range strings.Lines(nodes) {
		fields := strings.Fields(line)
		if len(fields) < 9 || !strings.Contains(fields[2], "myself") {
			continue
		}
		// A slot that is on its way out stays in the list: if the move is called off, its markers may have gone.
		ranges := slices.DeleteFunc(fields[8:], func(r string) bool { return strings.Contains(r, "-<-") })
		if len(ranges) > 0 && strings.HasPrefix(ranges[0]+"-", strconv.Itoa(first)+"-") {
			return "epoch " + fields[6] + ": " + strings.Join(ranges, ","), nil
		}
	}
	return "", errMoved
}
