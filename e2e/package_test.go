package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

func needPip(t *testing.T) {
	if exec.Command(debianPython, "-c", "import setuptools, wheel, pip").Run() != nil {
		testserver.Missing(t, "Debian's python3-pip, python3-setuptools and python3-wheel")
	}
}

func TestTheDjangoPackagePassesItsTestsOnceInstalled(t *testing.T) {
	t.Parallel()
	needPip(t)
	interpreter, dir := needPython(t), t.TempDir()
	expect.Must(0, os.CopyFS(filepath.Join(dir, "source"), os.DirFS("../clients/django")))
	run := func(program string, args ...string) string {
		cmd := exec.Command(program, args...)
		cmd.Dir, cmd.Env = dir, []string{"HOME=" + dir, "PYTHONPATH=installed", "PATH=" + binFolder + ":" + os.Getenv("PATH"), "ONCEGATE_STORE=redis://127.0.0.1:1"}
		output, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %v\n%s", args, err, output)
		}
		return string(output)
	}
	program()
	run(debianPython, "-m", "pip", "wheel", "--no-index", "--no-deps", "--no-build-isolation", "./source")
	run(debianPython, "-m", "pip", "install", "--no-index", "--no-deps", "--target", "installed", expect.Must(filepath.Glob(filepath.Join(dir, "*.whl")))[0])
	expect.Must(os.Stat(filepath.Join(dir, "installed", "oncegate_django", "py.typed")))
	expect.In(t, run(interpreter, "-m", "unittest", "discover", "-v", "-s", "source/tests"), "test_it_fails_closed", "\nOK")
}
