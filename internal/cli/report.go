package cli

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"oncegate/internal/audit"
	"oncegate/internal/failure"
	"oncegate/internal/report"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
	"oncegate/internal/web/admin"
)

// plainFileName is a name that an error may quote. Any other could be a link that was given without --link.
var plainFileName = regexp.MustCompile(`^[\w-]{1,24}(\.[\w*-]{1,18})+$`)

func (core Core) reportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "report FILE...",
		Short: "Sum up audit logs, or tell what happened to one link",
		Long: "Sum up audit logs: the passes and the refusals of each policy, and what to change.\n" +
			"With the server's --config, also name each policy that no request has reached.\n" +
			"With --id, --link or --subject, tell who used those links, when, and with which program.\n" +
			"A FILE may be compressed with gzip, and - is standard input. " +
			"Name those of every oncegate process, in any order.",
		Example: "  oncegate report '/var/log/oncegate/*'\n" +
			"  oncegate report --id 5d0c1a7e93b2f846 '/var/log/oncegate/*'",
		Args: cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, names []string) error {
			return runReport(call{Core: core, ctx: cmd.Context(), flags: cmd.Flags()}, names)
		},
	}
	cmd.Flags().String("id", "", "`reference` on a refusal's page")
	cmd.Flags().String("link", "", "a `link`, a token, a token id, or the id of a webhook's event")
	cmd.Flags().String("subject", "", "`subject` whose links to show, such as a user's id")
	cmd.Flags().String("policy", "", "`name` of one policy (default: all of them)")
	cmd.Flags().String("since", "", "leave out what is older than this `time`, such as 2h, 3d or 2026-12-21T12:00:00Z")
	cmd.MarkFlagsMutuallyExclusive("id", "link", "subject")
	return cmd
}

func runReport(c call, names []string) error {
	if len(names) == 0 {
		return errors.New("usage: oncegate report FILE... [flags]")
	}
	policies := c.knownPolicies()
	q, isStory, err := c.query(policies)
	if err != nil {
		return err
	}
	logs := &report.Logs{}
	logs.Since, err = c.since()
	if err != nil {
		return err
	}
	readsTwice := q.Reference != ""
	var files []*os.File
	for i, name := range expandPatterns(names) {
		file, err := openLog(name, readsTwice)
		if err != nil {
			return describeFileFault(i, name, err)
		}
		defer file.Close()
		files = append(files, file)
		logs.Files = append(logs.Files, report.File{Name: name, Reader: file})
	}

	out := bufio.NewWriter(os.Stdout)
	defer out.Flush()
	if !isStory {
		logs.Summarise(out, q.Policy, c.namesInFile(policies))
		return nil
	}
	if readsTwice { // The use that a reference is about comes before that reference's own line.
		q.TokenIDs = []string{logs.TokenOf(q.Reference)}
		for _, file := range files {
			_, err = file.Seek(0, io.SeekStart)
			if err != nil {
				return failure.Mark(err)
			}
		}
	}
	if !logs.Tell(out, q) {
		return failure.Mark(errors.New(whyNotFound(c)))
	}
	return nil
}

// knownPolicies is nil without the server's settings, which whoever reads the logs may not have.
func (c call) knownPolicies() []*settings.Policy {
	_, policies, err := c.policies()
	if err != nil && settings.ConfigPath(c.flags) != "" {
		fmt.Fprintln(os.Stderr, "oncegate: warning: the report goes on without the settings:", err)
	}
	return policies
}

// namesInFile leaves out a policy that only the environment makes, since a secret there is no sign that a site has it.
func (c call) namesInFile(policies []*settings.Policy) (names []string) {
	if settings.ConfigPath(c.flags) == "" {
		return nil
	}
	for _, p := range policies {
		names = append(names, p.Name)
	}
	return names
}

func whyNotFound(c call) string {
	why := "the files have no line about that; add the older ones, and those of any other oncegate process"
	if c.flags.Changed("link") {
		why += "; some links are found only with the server's --config, and one with a bad signature only by --id"
	}
	if c.flags.Changed("subject") {
		why += "; a subject is spelt as in the token, which may have a name for an id, and an opaque token has none"
	}
	return why
}

func (c call) query(policies []*settings.Policy) (q report.Query, isStory bool, err error) {
	value := func(name string) string {
		text, _ := c.flags.GetString(name)
		if text == "" && c.flags.Changed(name) {
			err = fmt.Errorf("--%s is empty", name)
		}
		return text
	}
	q = report.Query{
		Reference: strings.ToLower(strings.Join(strings.Fields(value("id")), "")),
		Subject:   value("subject"),
		Policy:    value("policy"),
	}
	link := value("link")
	switch {
	case admin.IsTokenID(q.Reference):
		q.Reference, link = "", q.Reference
	case c.flags.Changed("id") && !audit.IsID(q.Reference):
		return q, false, errors.New("--id must be the 16 hex digits of a reference; for a link or an event, use --link")
	}
	if link != "" {
		q.TokenIDs = possibleIDs(policies, link)
	}
	return q, q.Reference != "" || q.Subject != "" || link != "", err
}

// possibleIDs works without the settings too, for the formats whose token id is a plain hash.
// A wrong id matches no line.
func possibleIDs(policies []*settings.Policy, link string) []string {
	ids := []string{strings.ToLower(strings.TrimSpace(link))}
	for _, piece := range append(piecesOf(link), strings.TrimSpace(link)) {
		ids = append(ids, signing.PlainID(signing.Unescape(piece)))
	}
	if policies != nil {
		_, _, token := tokenAmong(policies, link)
		ids = append(ids, token.ID)
	}
	for _, p := range policies {
		if p.IsCall() {
			token, _ := p.NamedCall(link) // If the name alone does not say which call it is, the id is empty.
			ids = append(ids, token.ID)
		}
	}
	return ids
}

func (c call) since() (time.Time, error) {
	text, _ := c.flags.GetString("since")
	ago, isDuration := settings.ParseDuration(text)
	switch {
	case !c.flags.Changed("since"):
		return time.Time{}, nil
	case isDuration:
		return time.Now().Add(-ago), nil
	}
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		since, err := time.Parse(layout, text)
		if err == nil {
			return since, nil
		}
	}
	return time.Time{}, errors.New("--since must be a time such as 2h, 3d, 2026-12-21 or 2026-12-21T12:00:00Z")
}

// expandPatterns is for a user whose shell cannot read the folder, as under sudo.
func expandPatterns(names []string) (expanded []string) {
	for _, name := range names {
		matches, _ := filepath.Glob(name) // A name that is no pattern is taken as it is.
		_, err := os.Stat(name)
		if err == nil || matches == nil {
			matches = []string{name}
		}
		expanded = append(expanded, matches...)
	}
	return expanded
}

// openLog copies a pipe that must be read twice into a file, which has no name and goes with the process.
func openLog(name string, readsTwice bool) (file *os.File, err error) {
	file = os.Stdin
	if name != "-" {
		file, err = os.Open(name)
	}
	if err != nil {
		return nil, err
	}
	info, err := file.Stat()
	switch {
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, errors.New("it is a folder, so name the files in it, as in 'FOLDER/*'")
	case info.Mode().IsRegular() || !readsTwice:
		return file, nil
	}

	defer file.Close()
	spool, err := os.CreateTemp("", "oncegate-report-")
	if err != nil {
		return nil, err
	}
	err = os.Remove(spool.Name())
	_, copyErr := io.Copy(spool, file)
	_, seekErr := spool.Seek(0, io.SeekStart)
	return spool, errors.Join(err, copyErr, seekErr)
}

func describeFileFault(index int, name string, err error) error {
	fault, quotesName := errors.AsType[*fs.PathError](err)
	if quotesName && fault.Path == name {
		err = fault.Err
	}
	if !plainFileName.MatchString(filepath.Base(name)) || strings.ContainsAny(name, ":?") {
		return fmt.Errorf("file %d: %w; to ask about a link, use --link", index+1, err)
	}
	return fmt.Errorf("%s: %w", filepath.Base(name), err)
}
