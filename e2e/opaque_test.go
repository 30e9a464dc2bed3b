package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
	"oncegate/recipes"
)

const keepingPolicy = `
policies:
  default: {salt: django.core.signing, paths: [/signed]}
  kept: {format: opaque, token_pattern: '[0-9]{20}', paths: [/opaque], max_stored: 4MiB}`

func TestInventedTokensStayWithinMaxStored(t *testing.T) {
	t.Parallel()
	redis := testserver.StartRedis(t, "--maxmemory", "8mb")
	s, _ := withFile(t, "secret: "+secret+"\nstore: "+redis.URL()+keepingPolicy)
	c := s.start()
	expect.Equal(t, "a signed link", c.spend(newToken()), "ok")
	usedMemory := func() int { return expect.Must(strconv.Atoi(redis.Info("used_memory"))) }
	before, tokens := usedMemory(), 100_000
	if underRaceDetector() {
		tokens = 10_000
	}

	var senders sync.WaitGroup
	for sender := range 20 {
		senders.Go(func() {
			for n := sender; n < tokens; n += 20 {
				c.get(fmt.Sprintf("/verify/kept?token=%020d", n))
			}
		})
	}
	senders.Wait()
	grown, passed := usedMemory()-before, c.metric(`verifications_total.*"kept".*"ok"`)
	t.Logf("%.0f of %d passed, and Redis grew by %d bytes", passed, tokens, grown)
	expect.Equal(t, "Redis stays within max_stored", grown < 4<<20 && passed > 4000, true)
	expect.Equal(t, "the others", c.metric(`verifications_total.*"kept".*"store_unavailable"`), float64(tokens)-passed)
	expect.Equal(t, "a replay", c.get(fmt.Sprintf("/verify/kept?token=%020d", 0)).result(), "replayed")
	expect.Equal(t, "a signed link", race(newToken(), 4, c), "map[ok:1 replayed:3]")

	expect.Equal(t, "a warning with room", strings.Contains(s.run(0, "check"), "max_stored"), false)
	redis.Do("CONFIG", "SET", "maxmemory", "4mb")
	expect.In(t, s.run(0, "check"), "max_stored adds up to 4 MiB")
}

func TestInitPrintsAValidConfiguration(t *testing.T) {
	t.Parallel()
	s := newBareSetup(t)
	secretFile := writeFile(t, filepath.Join(s.dir, "webhook-secret"), webhookSecret)
	check := func(s setup, config string) string {
		config = strings.ReplaceAll(config, "/run/secrets/webhook", secretFile)
		return s.run(0, "check", "--config", writeFile(t, filepath.Join(s.dir, "oncegate.yaml"), config))
	}
	var all []string
	for _, recipe := range recipes.All() {
		all = append(all, recipe.Name)
		expect.In(t, s.run(0, "init"), recipe.Name+" ")
		expect.In(t, recipe.Text, "# It adds: ", "# It changes", "# Edit ")

		config, with := s.run(0, "init", recipe.Name), s
		if strings.Contains(config, "# secret_file") {
			with = s.with("secret=" + secret)
		}
		explained := strings.Count(recipe.Text, "the warning that oncegate gives")
		expect.Equal(t, "warnings of "+recipe.Name, strings.Count(check(with, config), "warning"), explained)
		expect.Equal(t, "the file by itself", check(with.with("upstream=http://127.0.0.1:1"), recipe.Text), check(with, config))
	}
	expect.In(t, check(s.with("secret="+secret), s.run(0, append([]string{"init", "Devise"}, all...)...)), "policy devise-reset", "policy laravel-reset")

	config := s.run(0, "init", "djoser", "--upstream", "unix:/run/a: #b.sock", "--allow-origins", "https://a.example, https://b.example")
	expect.In(t, config, `upstream: "unix:/run/a: #b.sock"`, `allow_origins: ["https://a.example", "https://b.example"]`)
	check(s, config)
	config = s.run(0, "init", "webhook", "--sender", "github", "--secret-file", secretFile)
	expect.In(t, config, `    sender: "github"`)
	expect.Equal(t, "warnings, with the flags in the policy", strings.Contains(check(s, config), "warning"), false)
	expect.In(t, s.run(2, "init", "django"), "must be one of", "django-auth")
	expect.In(t, s.run(2, "init", "devise", "--config", "a.yaml"), "reads no file")
}

func TestInspectNamesARecipeOnlyForItsLinks(t *testing.T) {
	t.Parallel()
	const token = "cxyz12-0123456789abcdef0123456789abcdef"
	bare := newBareSetup(t)
	expect.In(t, bare.run(2, "inspect", "https://example.com/reset/MQ/"+token+"/"), "oncegate init django-auth")

	s := bare.with("config=" + writeFile(t, filepath.Join(bare.dir, "oncegate.yaml"), bare.run(0, "init", "django-auth")))
	expect.In(t, s.run(1, "inspect", "https://example.com/fr/accounts/reset/MQ/"+token+"/"), "matches no policy's paths", "unguarded")
	expect.In(t, s.run(1, "inspect", "https://example.com/accounts/reset/MQ/"+token+"./"), "must match token_pattern", "malformed")
	expect.In(t, s.run(0, "inspect", token), "only the application knows")
	posting := bare.with("config=" + writeFile(t, filepath.Join(bare.dir, "djoser.yaml"), bare.run(0, "init", "djoser")))
	expect.In(t, posting.run(0, "inspect", "https://example.com/reset/MQ/"+token+"/"), "only if the link's page posts it", "oncegate init django-auth")
	for _, link := range []string{"/", "/reset/MQ/abc/", "/blog/a-slug-of-20-letters", "/confirm/0123456789abcdef01234567", "/?token=" + newToken()} {
		output := s.run(1, "inspect", "https://example.com"+link)
		expect.Equal(t, link+": "+output, strings.Contains(output, "recipe"), false)
	}
}

func TestTheExampleHasTheRecipeAsItIs(t *testing.T) {
	settingsOf := func(text string) string {
		return regexp.MustCompile(`(?m) *#.*$|^policies:$`).ReplaceAllString(text, "")
	}
	squeeze := func(text string) string { return strings.Join(strings.Fields(settingsOf(text)), " ") }
	example := expect.Must(os.ReadFile(filepath.Join(exampleFolder, "oncegate.yaml")))
	expect.In(t, squeeze(string(example)), squeeze(string(expect.Must(os.ReadFile("../recipes/django-auth.yaml")))))
}
