package redisstore

import (
	"fmt"
	"strconv"
	"time"

	"oncegate/internal/store"
)

// A marker's value is a decimal integer, which Django's cache reads as it is: the format
// version 1, the time of use in Unix milliseconds (13 digits), and the attempt (20 digits).
const (
	markerFormat = "1%013d%020d"
	attemptStart = 1 + 13
	markerLength = attemptStart + 20
)

func markerValue(c store.Claim) string {
	return fmt.Sprintf(markerFormat, c.Now.UnixMilli(), c.Attempt)
}

// readMarker says what an existing marker means for a claim. Any value means spent,
// whoever wrote it, unless this same attempt did.
func readMarker(value string, c store.Claim) store.Outcome {
	if len(value) != markerLength || value[0] != '1' {
		return store.Outcome{State: store.Spent}
	}
	millis, err := strconv.ParseInt(value[1:attemptStart], 10, 64)
	if err != nil {
		return store.Outcome{State: store.Spent}
	}
	if value[attemptStart:] == markerValue(c)[attemptStart:] {
		return store.Outcome{State: store.Fresh}
	}
	return store.Outcome{State: store.Spent, FirstUse: time.UnixMilli(millis)}
}
