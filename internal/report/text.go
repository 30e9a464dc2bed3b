package report

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// plain is for every text that comes from a file. It spells out what does not print, such as a terminal's escapes.
func plain(text string) string {
	var out strings.Builder
	for _, c := range text {
		if unicode.IsPrint(c) {
			out.WriteRune(c)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRune(c), "'"))
		}
	}
	return out.String()
}

// program names a user agent. The quotes show where the client's own words end.
func program(userAgent string) string {
	if userAgent == "" {
		return "a program that gave no name"
	}
	return strconv.Quote(userAgent)
}

func counted(n int, thing string) string {
	if n == 1 {
		return "1 " + thing
	}
	return fmt.Sprintf("%d %ss", n, thing)
}

func when(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// span is written as a setting would be, to the second.
func span(d time.Duration) string {
	text := max(d, 0).Truncate(time.Second).String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}
