package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// operator follows a guide to running several sidecars, and stands in for systemctl.
type operator struct {
	*page
	fleet *fleet
	redis *testserver.Redis
	pace  time.Duration // between the starts of two sidecars
	shell string        // the lines so far that set a variable
}

func (o *operator) follow(text string) {
	for line := range strings.Lines(o.block(text)) {
		command, _, _ := strings.Cut(line, "#")
		switch strings.TrimSpace(command) {
		case "sudo systemctl stop redis-server":
			o.redis.Stop(syscall.SIGTERM)
		case "sudo systemctl start redis-server":
			o.redis.Start()
		case "sudo systemctl stop oncegate":
			o.stopSidecars()
		case "sudo systemctl start oncegate":
			o.startSidecars()
		default:
			o.run(o.shell + line)
			if strings.Contains(strings.Fields(line)[0], "=") {
				o.shell += line
			}
		}
	}
}

func (o *operator) stopSidecars() {
	for _, c := range o.fleet.all() {
		expect.Equal(o.t, "a sidecar's status", c.Stop(syscall.SIGTERM), 0)
	}
}

func (o *operator) startSidecars() {
	for i, c := range o.fleet.all() {
		if i > 0 {
			time.Sleep(o.pace)
		}
		o.fleet.sidecars[i].Store(c.launch())
	}
}

// expectNoLinkLost then spends some more links, and sends out others, for the next steps.
func (o *operator) expectNoLinkLost() {
	o.t.Helper()
	o.fleet.expectNoFence()
	o.fleet.spent = nil
	for i := range o.fleet.unused {
		o.fleet.unused[i] = newToken()
	}
	o.fleet.spendSome()
}

func (o *operator) startRedis(port string) *testserver.Redis {
	redis := testserver.NewRedisAt(o.t, o.address[port], everySecond...)
	redis.Start()
	return redis
}

func (o *operator) setStore(url string) (setting string) {
	return "config=" + writeFile(o.t, o.changes.Replace("/etc/oncegate/config.yaml"), fmt.Sprintln("store:", url))
}

func (o *operator) startOn(url string, settings ...string) {
	o.fleet = startFleet(o.t, 3, 20, append(settings, o.setStore(url))...)
	o.fleet.spendSome()
}

func TestTheGuideToStoppingEverything(t *testing.T) {
	t.Parallel()
	o := &operator{page: openGuide(t, "stop-and-start"), pace: 2500 * time.Millisecond}
	o.redis = o.startRedis("6379")
	o.startOn(o.redis.URL())

	o.follow("stop redis-server")
	o.follow("one by one")
	o.expectNoLinkLost()

	o.redis.Stop(syscall.SIGTERM)
	o.stopSidecars()
	o.follow("all of them")
	o.expectNoLinkLost()
}

func TestTheGuideToMovingAStore(t *testing.T) {
	t.Parallel()
	for _, program := range []string{"redis-cli", "pg_dump", "psql"} {
		testserver.Program(t, program)
	}
	o := &operator{page: openGuide(t, "move-store"), pace: 2500 * time.Millisecond}
	o.moveToAnotherRedis()
	o.stopSidecars()
	o.moveToAnotherPostgres()
}

func (o *operator) moveToAnotherRedis() {
	o.startOn(o.startRedis("6379").URL())
	o.startRedis("6380")
	o.follow("master_link_status")
	o.fleet.spendSome()
	o.follow("oncegate-has-moved")
	o.expectNoLinkLost()
	for _, c := range o.fleet.all() {
		expect.In(o.t, c.Output(), "the store has moved with all of its data", o.address["6380"])
	}
	o.follow(" del ")
	o.stopSidecars()
	o.pace = 0
	o.startSidecars()
	o.expectNoLinkLost()
}

func (o *operator) moveToAnotherPostgres() {
	const adminToken = "a-token-for-the-guide"
	from, to := testserver.NewDatabase(o.t), testserver.NewDatabase(o.t)
	o.startOn(from, "admin_token="+adminToken)
	o.env, o.shell = append(o.env, "OLD="+from, "NEW="+to, "ADMIN_TOKEN="+adminToken), ""
	onASidecar := func(text string) string {
		return strings.ReplaceAll(o.block(text), o.address["9180"], o.fleet.at(0).address)
	}
	o.page.follow(onASidecar("$ curl -s "))
	o.follow("pg_dump")
	o.setStore(to)
	o.follow("on the new database")
	o.fleet.awaitReady()
	expect.Equal(o.t, "unused links that are refused for now", o.fleet.clickUnused(), len(o.fleet.unused))
	o.page.follow(onASidecar("-X DELETE"))
	expect.Equal(o.t, "unused links that are refused", o.fleet.clickUnused(), 0)
	expect.Equal(o.t, "spent links that only a fence refuses", o.fleet.replayAll(), 0)
}
