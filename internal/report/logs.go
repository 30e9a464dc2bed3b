// Package report explains audit logs to a person. summary.go sums them up, advice.go and replayadvice.go say what to
// change, and story.go tells what happened to one link. Its memory does not grow with the size of the logs.
package report

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"time"

	"oncegate/internal/audit"
)

// longestLine is several times what oncegate writes.
const longestLine = 32 << 10

// File is one log, which may be compressed.
type File struct {
	Name string
	io.Reader
}

// Logs are files that are read as one.
type Logs struct {
	Files []File
	Since time.Time // earlier lines are left out

	broken int
	faults []string
}

// lines merges the files by time, so that those of several sidecars, or of several days, can be named in any order.
// Given some ids, it saves the time of parsing the lines that hold none of them.
func (logs *Logs) lines(ids ...string) iter.Seq[audit.Line] {
	return func(yield func(audit.Line) bool) {
		logs.broken, logs.faults = 0, nil
		var sources []*source
		for _, file := range logs.Files {
			s := &source{logs: logs, name: file.Name, ids: ids}
			if s.open(file.Reader) && s.advance() {
				sources = append(sources, s)
			}
		}
		for len(sources) > 0 {
			s := slices.MinFunc(sources, func(a, b *source) int { return a.next.Time.Compare(b.next.Time) })
			if !yield(s.next) {
				return
			}
			if !s.advance() {
				sources = slices.DeleteFunc(sources, func(other *source) bool { return other == s })
			}
		}
	}
}

// printFaults says what the last reading had to leave out.
func (logs *Logs) printFaults(out io.Writer) {
	if logs.broken > 0 {
		fmt.Fprintf(out, "Skipped %s.\n", counted(logs.broken, "broken line"))
	}
	for _, fault := range logs.faults {
		fmt.Fprintln(out, fault)
	}
}

// source is a file that is being read.
type source struct {
	logs    *Logs
	name    string
	ids     []string
	reader  *bufio.Reader
	next    audit.Line
	isAtEnd bool
}

func (s *source) open(file io.Reader) bool {
	s.reader = bufio.NewReaderSize(file, longestLine)
	start, _ := s.reader.Peek(2) // advance meets any error again.
	if string(start) != "\x1f\x8b" {
		return true
	}
	inflated, err := gzip.NewReader(s.reader)
	if err != nil {
		s.noteFault(err)
		return false
	}
	s.reader = bufio.NewReaderSize(inflated, longestLine)
	return true
}

func (s *source) noteFault(err error) {
	s.logs.faults = append(s.logs.faults, fmt.Sprintf("%s could not be read to its end: %v.", plain(s.name), err))
}

// advance reads the next line that counts, and reports whether there is one.
func (s *source) advance() bool {
	for !s.isAtEnd {
		text, isTooLong := s.readLine()
		text = bytes.TrimSpace(bytes.TrimPrefix(text, []byte("\ufeff")))
		holds := func(id string) bool { return id != "" && bytes.Contains(text, []byte(id)) }
		if len(text) == 0 && !isTooLong || s.ids != nil && !slices.ContainsFunc(s.ids, holds) {
			continue
		}
		line, isValid := parse(text)
		switch {
		case isTooLong || !isValid:
			s.logs.broken++
		case !line.Time.Before(s.logs.Since):
			s.next = line
			return true
		}
	}
	return false
}

func (s *source) readLine() (text []byte, isTooLong bool) {
	text, err := s.reader.ReadSlice('\n')
	for errors.Is(err, bufio.ErrBufferFull) {
		isTooLong = true
		text, err = s.reader.ReadSlice('\n')
	}
	s.isAtEnd = err != nil
	if err != nil && !errors.Is(err, io.EOF) {
		s.noteFault(err)
	}
	return text, isTooLong
}

func parse(text []byte) (line audit.Line, isValid bool) {
	var read struct {
		audit.Line
		Level string // A line of the program's own log has this, and a container's log mixes the two.
	}
	err := json.Unmarshal(text, &read)
	line = read.Line
	for _, field := range []*string{
		&line.ID, &line.Action, &line.Policy, &line.Result, &line.SpendOn, &line.Detail, &line.TokenID,
		&line.Subject, &line.Client, &line.UserAgent, &line.Method, &line.Route, &line.TraceID,
	} {
		if len(*field) > audit.MaxText {
			*field = string([]byte(audit.Cut(*field))) // The copy lets the rest be freed.
		}
	}
	return line, err == nil && read.Level == "" && !line.Time.IsZero() && line.Result != ""
}
