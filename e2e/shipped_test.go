package e2e

// These tests give the files that users install to the programs that will read them.

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
	"oncegate/recipes"
)

// debianPackage is built by .ci/run, since that needs the network.
func debianPackage(t *testing.T) string {
	testserver.Program(t, "dpkg-deb")
	if os.Getenv("DEB_FILE") == "" {
		testserver.Missing(t, "A package from .ci/release, whose whole path is in DEB_FILE,")
	}
	return os.Getenv("DEB_FILE")
}

// outputOf fails the test if the command does.
func outputOf(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
	return string(output)
}

func TestTheDebianPackageHasAllThatTheManualSays(t *testing.T) {
	t.Parallel()
	root, deb := t.TempDir(), debianPackage(t)
	outputOf(t, exec.Command("dpkg-deb", "--raw-extract", deb, root))
	read := func(path string) string { return string(expect.Must(os.ReadFile(root + path))) }
	version := strings.TrimSpace(outputOf(t, exec.Command(root+"/usr/bin/oncegate", "version")))
	expect.In(t, read("/DEBIAN/control"), "Version: "+strings.NewReplacer("oncegate v", "", "-", "~").Replace(version))
	expect.In(t, read("/DEBIAN/conffiles"), "/etc/oncegate/config.yaml\n", "/etc/logrotate.d/oncegate\n")
	expect.In(t, read("/usr/share/bash-completion/completions/oncegate"), "complete ")
	expect.In(t, outputOf(t, exec.Command(testserver.Program(t, "mandoc"), root+"/usr/share/man/man1/oncegate.1.gz")), version)
	for _, recipe := range recipes.All() {
		expect.Equal(t, recipe.Name, read("/usr/share/doc/oncegate/recipes/"+recipe.Name+".yaml"), recipe.Text)
	}
	expect.In(t, read("/usr/share/doc/oncegate/docs/README.md"), "## Guides")
	expectEveryLinkToLeadSomewhere(t, root+"/usr/share/doc/oncegate")

	unit := read("/usr/lib/systemd/system/oncegate.service")
	expect.In(t, unit, "\nExecStart=/usr/bin/oncegate ")
	expect.Equal(t, "systemd's complaints", verifyUnit(t, strings.ReplaceAll(unit, "/usr/bin/oncegate", root+"/usr/bin/oncegate")), "")
}

// verifyUnit returns what systemd says. Its exit status would not do, since it only warns of a key that it does not know.
func verifyUnit(t *testing.T, unit string) string {
	path := writeFile(t, filepath.Join(t.TempDir(), "oncegate.service"), unit)
	output, _ := exec.Command(testserver.Program(t, "systemd-analyze"), "verify", "--recursive-errors=no", "--man=no", path).CombinedOutput()
	return string(output)
}

func TestSystemdTakesTheUnit(t *testing.T) {
	t.Parallel()
	unit := strings.ReplaceAll(string(expect.Must(os.ReadFile("../deploy/oncegate.service"))), "/usr/local/bin/oncegate", program())
	expect.Equal(t, "systemd's complaints", verifyUnit(t, unit), "")
	expect.In(t, verifyUnit(t, strings.Replace(unit, "PrivateTmp=", "PrivateTemp=", 1)), "PrivateTemp")
}

// The command config needs no container engine.
func TestComposeTakesItsFile(t *testing.T) {
	t.Parallel()
	compose := testserver.Program(t, "docker-compose")
	config := func(file string, env ...string) string {
		cmd := exec.Command(compose, "--file", file, "config")
		cmd.Env = append([]string{"HOME=" + t.TempDir()}, env...)
		output, err := cmd.CombinedOutput()
		if err != nil {
			return "refused: " + string(output)
		}
		return string(output)
	}
	const file = "../deploy/compose.yaml"
	resolved := config(file, "ONCEGATE_SECRET=a-secret")
	expect.Equal(t, "the start of its output, with no warning", strings.HasPrefix(resolved, "name: oncegate\n"), true)
	for line := range strings.Lines(resolved) {
		if _, path, mounted := strings.Cut(line, "source: /"); mounted {
			expect.Must(os.Stat("/" + strings.TrimSpace(path)))
		}
	}
	expect.In(t, config(file), "refused: ", "set it to the key")
	misspelt := strings.Replace(string(expect.Must(os.ReadFile(file))), "cap_drop", "cap_drops", 1)
	expect.In(t, config(writeFile(t, filepath.Join(t.TempDir(), "compose.yaml"), misspelt), "ONCEGATE_SECRET=a-secret"), "refused: ", "cap_drops")
}

// startKubernetes starts an API server with no nodes and no controllers, and returns its kubectl.
func startKubernetes(t *testing.T) (kubectl func(args ...string) *exec.Cmd) {
	etcd, server, client := testserver.Program(t, "etcd"), testserver.Program(t, "kube-apiserver"), testserver.Program(t, "kubectl")
	dir, token := t.TempDir(), rand.Text()
	store, peer, address := "http://"+testserver.Address(t), "http://"+testserver.Address(t), testserver.Address(t)
	testserver.Start(t, exec.Command(etcd, "--data-dir", filepath.Join(dir, "etcd"), "--listen-client-urls", store, "--advertise-client-urls", store,
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default="+peer))
	testserver.Eventually(t, "etcd", func() bool { return send("GET", store+"/health", "").status == 200 })

	block := pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(expect.Must(rsa.GenerateKey(rand.Reader, 2048)))}
	key := writeFile(t, filepath.Join(dir, "key"), string(pem.EncodeToMemory(&block)))
	_, port, _ := strings.Cut(address, ":")
	testserver.Start(t, exec.Command(server, "--etcd-servers", store, "--cert-dir", dir,
		"--bind-address", "127.0.0.1", "--secure-port", port, "--advertise-address", "127.0.0.1", "--endpoint-reconciler-type", "none",
		"--service-account-key-file", key, "--service-account-signing-key-file", key, "--service-account-issuer", "https://"+address,
		"--service-cluster-ip-range", "10.0.0.0/24", "--token-auth-file", writeFile(t, filepath.Join(dir, "tokens"), token+",admin,1,system:masters")))

	kubectl = func(args ...string) *exec.Cmd {
		cmd := exec.Command(client, append([]string{"--server", "https://" + address, "--token", token,
			"--certificate-authority", filepath.Join(dir, "apiserver.crt")}, args...)...)
		cmd.Env = []string{"HOME=" + dir}
		return cmd
	}
	for limit := time.Now().Add(3 * time.Minute); kubectl("get", "namespace", "default").Run() != nil; time.Sleep(time.Second) {
		if time.Now().After(limit) {
			t.Fatal("the API server did not start")
		}
	}
	return kubectl
}

func TestKubernetesTakesTheManifest(t *testing.T) {
	t.Parallel()
	kubectl := startKubernetes(t)
	const file = "../deploy/kubernetes.yaml"
	outputOf(t, kubectl("create", "secret", "generic", "oncegate", "--from-file=secret="+writeFile(t, filepath.Join(t.TempDir(), "key"), secret)))
	expect.Equal(t, "what kubectl says", outputOf(t, kubectl("apply", "--validate=strict", "--warnings-as-errors", "-f", file)),
		"configmap/oncegate created\ndeployment.apps/guarded created\nservice/guarded created\n")
	// The server silently drops a field whose feature is off.
	expect.In(t, outputOf(t, kubectl("get", "deployment", "guarded", "-o", "jsonpath={..initContainers[0].restartPolicy} {..preStop}")), `Always {"sleep":`)

	misspelt := kubectl("apply", "--validate=strict", "-f", "-")
	misspelt.Stdin = strings.NewReader(strings.Replace(string(expect.Must(os.ReadFile(file))), "readinessProbe", "readynessProbe", 1))
	output, _ := misspelt.CombinedOutput()
	expect.In(t, string(output), "unknown field", "readynessProbe")
}
