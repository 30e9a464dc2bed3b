package e2e

// These tests are of the manual as a whole. Those in guides_*_test.go follow one page each.

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"oncegate/internal/expect"
)

// filesIn lists a folder's files with their text, but for those that a tool has put there.
func filesIn(root string) map[string]string {
	files := map[string]string{}
	expect.Must(0, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if name := entry.Name(); entry.IsDir() && (name == ".git" || name == "node_modules" || name == "dist") {
			return fs.SkipDir
		}
		if entry.Type().IsRegular() && regexp.MustCompile(`\.(md|go|py|yaml|conf|cfg|html|roff)$|Caddyfile|/run$|postinst`).MatchString(path) {
			files[path] = string(expect.Must(os.ReadFile(path))) //nolint:gosec // These are the project's own files.
		}
		return nil
	}))
	return files
}

func expectEveryLinkToLeadSomewhere(t *testing.T, root string) {
	punctuation := regexp.MustCompile(`[^\w -]`)
	files := filesIn(root)
	for path, text := range files {
		if !strings.HasSuffix(path, ".md") {
			continue
		}
		for _, link := range regexp.MustCompile(`(?:\]\(|src=")([^):#"]*)(?:#([^)]+))?[)"]`).FindAllStringSubmatch(text, -1) {
			target := path
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(path), link[1])
			}
			_, err := os.Stat(target)
			found := err == nil && link[2] == ""
			for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(files[target], -1) {
				found = found || strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-") == link[2]
			}
			if !found {
				t.Errorf("%s: %s leads nowhere", path, link[0])
			}
		}
	}
}

func TestEveryLinkInTheManualLeadsSomewhere(t *testing.T) {
	t.Parallel()
	expectEveryLinkToLeadSomewhere(t, "..")
}

// Users keep the files that oncegate init printed, and their copies of those in deploy/, long after an upgrade.
const pagesThatUsersFilesName = `docs/rollout.md docs/webhooks.md docs/idempotency.md docs/site.md docs/gateways.md
	docs/operations.md docs/data-loss.md docs/releasing.md docs/tutorial.md`

func TestEveryPageThatAMessageOrAFileNamesExists(t *testing.T) {
	t.Parallel()
	files := filesIn("..")
	files["a user's file"] = pagesThatUsersFilesName
	for path, text := range files {
		for _, name := range regexp.MustCompile(`\bdocs/[\w/-]+\.md`).FindAllString(text, -1) {
			if _, err := os.Stat("../" + name); err != nil {
				t.Errorf("%s names %s, which does not exist", path, name)
			}
		}
	}
}

func TestEveryPageIsListedAndEveryGuideIsFollowed(t *testing.T) {
	t.Parallel()
	index := string(expect.Must(os.ReadFile("../docs/README.md")))
	var tests string
	for _, path := range expect.Must(filepath.Glob("guides_*_test.go")) {
		tests += string(expect.Must(os.ReadFile(path)))
	}
	for _, path := range expect.Must(filepath.Glob("../docs/*/*.md")) {
		if !strings.Contains(index, "]("+strings.TrimPrefix(path, "../docs/")+")") {
			t.Errorf("docs/README.md does not list %s", path)
		}
		guide, isGuide := strings.CutPrefix(strings.TrimSuffix(path, ".md"), "../docs/guides/")
		if isGuide && !strings.Contains(tests, `openGuide(t, "`+guide+`")`) {
			t.Errorf("no test follows %s", path)
		}
	}
}
