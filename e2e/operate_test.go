package e2e

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

func TestEachAlertFiresAndStaysQuiet(t *testing.T) {
	t.Parallel()
	if output, err := exec.Command(testserver.Program(t, "promtool"), "test", "rules", "testdata/rules_test.yaml").CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, output)
	}
	cases, manual := string(expect.Must(os.ReadFile("testdata/rules_test.yaml"))), string(expect.Must(os.ReadFile("../docs/reference/metrics.md")))
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(string(expect.Must(os.ReadFile("../deploy/prometheus-rules.yaml"))), -1) {
		expect.In(t, cases, alert[1]+" fires", alert[1]+" stays quiet")
		expect.In(t, manual, "`"+alert[1]+"`")
	}
}

func TestPrometheusFillsTheDashboardAndSeesAFlush(t *testing.T) {
	t.Parallel()
	redis, address, dir := testserver.StartRedis(t), testserver.Address(t), t.TempDir()
	policies := "policies: {default: {enforce: false}, opaque: {format: opaque, token_pattern: '[A-Z2-7]+', paths: [/a]}}"
	c := newSetup(t, "store="+redis.URL(), "config="+writeFile(t, filepath.Join(dir, "oncegate.yaml"), policies)).start()
	config := writeFile(t, filepath.Join(dir, "prometheus.yaml"), "global: {scrape_interval: 500ms, evaluation_interval: 500ms}\n"+
		"rule_files: ["+expect.Must(filepath.Abs("../deploy/prometheus-rules.yaml"))+"]\n"+
		"scrape_configs: [{job_name: oncegate, static_configs: [{targets: ['"+c.address+"']}]}]")
	testserver.Start(t, exec.Command(testserver.Program(t, "prometheus"), "--config.file="+config, "--storage.tsdb.path="+dir, "--web.listen-address="+address))
	awaitData := func(query string) {
		testserver.Eventually(t, "data for "+query, func() bool {
			race(newToken(), 2, c)
			opaque := "/verify/opaque?token=" + rand.Text()
			for _, path := range []string{opaque, opaque, "/auth/envoy/default/"} {
				c.get(path)
			}
			body := send("GET", "http://"+address+"/api/v1/query?query="+url.QueryEscape(query), "").body
			return strings.Contains(body, `"value":`) && !strings.Contains(body, "NaN")
		})
	}
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	expect.Must(0, json.Unmarshal(expect.Must(os.ReadFile("../deploy/grafana-dashboard.json")), &dashboard))
	expect.Equal(t, "panels", len(dashboard.Panels), 17)
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			awaitData(strings.NewReplacer("$policy", ".*", "$__rate_interval", "1m").Replace(target.Expr))
		}
	}
	awaitData(`oncegate_replay_delay_seconds_bucket{le=~"300(\\.0)?"}`) // which an alert names
	awaitData(`absent(ALERTS{alertstate="firing"})`)
	redis.Do("FLUSHALL")
	awaitData(`ALERTS{alertname="OncegateDataLoss",alertstate="firing",cause="emptied"}`)
}

// No container engine is needed to see that these files are YAML, and that oncegate takes their settings.
func TestTheDeploymentFilesHoldValidSettings(t *testing.T) {
	t.Parallel()
	type document struct{ Data map[string]string }
	documents := func(name string) (all []document) {
		for decoder := yaml.NewDecoder(bytes.NewReader(expect.Must(os.ReadFile("../deploy/" + name)))); ; {
			var d document
			if err := decoder.Decode(&d); errors.Is(err, io.EOF) {
				return all
			} else if err != nil {
				t.Fatalf("%s: %v", name, err)
			}
			all = append(all, d)
		}
	}
	documents("compose.yaml")
	documents("envoy.yaml")
	for name, settings := range map[string]string{
		"compose":    string(expect.Must(os.ReadFile("../deploy/compose-oncegate.yaml"))),
		"kubernetes": documents("kubernetes.yaml")[0].Data["config.yaml"],
		// The Debian package's file is tried with its examples turned on.
		"debian": regexp.MustCompile(`(?m)^# (\w+:|  \w+:)`).ReplaceAllString(string(expect.Must(os.ReadFile("../.ci/debian/config.yaml"))), "$1"),
	} {
		s := newSetup(t)
		config := writeFile(t, filepath.Join(s.dir, name+".yaml"), regexp.MustCompile(`(?m)^(secret_file|state_dir):.*`).ReplaceAllString(settings, ""))
		s.run(0, "sign", "--config", config, "--policy", "reset", "{}") // which reads every setting, and reaches no store
	}
}
