package report

// This file gathers the lines about some links, and tell.go prints them.

import (
	"io"
	"os"
	"slices"

	"oncegate/internal/audit"
	"oncegate/internal/result"
)

// These bound a story. Of more links it has the newest, and of more lines the first and the last.
const (
	mostLinks       = 200
	mostLines       = 50
	mostRevocations = 100
)

// Query says whose story to tell. A line that matches any of its fields belongs to it.
type Query struct {
	Reference string // a line's id
	TokenIDs  []string
	Subject   string
	Policy    string // leaves out the other policies
}

func (q Query) matches(line audit.Line) bool {
	return q.Reference != "" && line.ID == q.Reference ||
		line.TokenID != "" && slices.Contains(q.TokenIDs, line.TokenID) ||
		q.Subject != "" && line.Subject == audit.Cut(q.Subject)
}

// story is what happened to one link. The lines that name no token make up one more.
type story struct {
	tokenID string
	lines   []audit.Line
	leftOut int

	firstUse, lastUse, lastReplay audit.Line // each is zero if there was none
	lastRefusal                   audit.Line // that no restore could get past
}

// TokenOf is the token id in the line with that reference, which is "" if that request had no valid token.
func (logs *Logs) TokenOf(reference string) string {
	for line := range logs.lines() {
		if line.ID == reference {
			return line.TokenID
		}
	}
	return ""
}

// PolicyOf is the policy under which a file has a request with that token, or "". A use counts before a refusal.
func PolicyOf(path, tokenID string) (policy string) {
	file, err := os.Open(path)
	if err != nil {
		return ""
	}
	defer file.Close()
	logs := Logs{Files: []File{{Name: path, Reader: file}}}
	for line := range logs.lines() {
		switch {
		case line.TokenID != tokenID || line.Action != "" && line.Action != audit.Issue:
		case isUse(line):
			return line.Policy
		default:
			policy = line.Policy
		}
	}
	return policy
}

// Tell prints the story of each link that the query finds, and reports whether there was one.
func (logs *Logs) Tell(out io.Writer, q Query) (found bool) {
	var stories []*story
	var revocations []audit.Line // of a subject or of all tokens, which may concern any link
	byToken := map[string]*story{}
	linksLeftOut := false
	for line := range logs.lines() {
		s := byToken[line.TokenID]
		if isBroadRevocation(line) {
			revocations = append(revocations[max(0, len(revocations)+1-mostRevocations):], line)
		}
		isWanted := q.matches(line) || s != nil && line.TokenID != ""
		if !isWanted || q.Policy != "" && line.Policy != q.Policy {
			continue
		}
		if s == nil {
			s = &story{tokenID: line.TokenID}
			byToken[s.tokenID] = s
			stories = append(stories, s)
		}
		if len(stories) > mostLinks {
			delete(byToken, stories[0].tokenID)
			stories, linksLeftOut = stories[1:], true
		}
		s.add(line, q.Reference)
	}

	tell(out, stories, revocations, q.Reference, linksLeftOut)
	logs.printFaults(out)
	return len(stories) > 0
}

func isBroadRevocation(line audit.Line) bool {
	return line.Action == audit.Revoke && line.Result == audit.Done && line.TokenID == ""
}

func (s *story) add(line audit.Line, reference string) {
	s.lines = append(s.lines, line)
	if len(s.lines) > mostLines {
		spare := mostLines / 2
		if s.lines[spare].ID == reference {
			spare++
		}
		s.lines = slices.Delete(s.lines, spare, spare+1)
		s.leftOut++
	}

	// The line that was asked about stays the one that is explained.
	replaces := func(kept audit.Line) bool { return reference == "" || kept.ID != reference }
	switch {
	case isUse(line):
		if s.firstUse.Time.IsZero() || line.Time.Before(s.firstUse.Time) {
			s.firstUse = line
		}
		if !line.Time.Before(s.lastUse.Time) {
			s.lastUse = line
			s.lastRefusal = audit.Line{} // A setting has changed since.
		}
	case isReplay(line) && replaces(s.lastReplay):
		s.lastReplay = line
	}
	if line.Action == "" && is(line.Result, result.Expired, result.Revoked, result.StateLost) {
		s.lastRefusal = line
	}
}
