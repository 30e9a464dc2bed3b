package bench

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"oncegate/internal/expect"
)

// withWorkers adds up a figure from Linux's /proc, over a process and its children. With no process it is 0.
func withWorkers(pid int, figure func(folder string) float64) (total float64) {
	if pid == 0 {
		return 0
	}
	children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", pid))
	for child := range strings.FieldsSeq(string(children)) {
		total += withWorkers(expect.Must(strconv.Atoi(child)), figure)
	}
	return total + figure(fmt.Sprint("/proc/", pid))
}

func peakMegabytes(pid int) float64 {
	return withWorkers(pid, func(folder string) (kilobytes float64) {
		_, rest, _ := strings.Cut(read(folder+"/status"), "VmHWM:")
		expect.Must(fmt.Sscan(rest, &kilobytes))
		return kilobytes
	}) / 1024
}

// cpuMicros is the time spent so far in the program and in the kernel.
func cpuMicros(pid int) float64 {
	const microsPerTick = 10_000
	return microsPerTick * withWorkers(pid, func(folder string) float64 {
		_, rest, _ := strings.Cut(read(folder+"/stat"), ") ")
		fields := strings.Fields(rest)
		return expect.Must(strconv.ParseFloat(fields[11], 64)) + expect.Must(strconv.ParseFloat(fields[12], 64))
	})
}
