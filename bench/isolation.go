package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

const serverCoreVariable = "BENCH_SERVER_CORE"

// isolate starts this program again without its first core, which is left to the
// servers, and under CUBIC if it can.
func isolate() error {
	if os.Getenv(serverCoreVariable) != "" {
		return nil
	}
	runtime.LockOSThread() // Cores and namespaces belong to a thread, and exec keeps those of its caller.
	var cores unix.CPUSet
	if err := unix.SchedGetaffinity(0, &cores); err != nil {
		return err
	}
	if cores.Count() < 2 {
		return errors.New("two cores are needed: one for the server and one for its load")
	}
	first := firstCore(&cores)
	cores.Clear(first)
	self, err := os.Executable()
	if err = errors.Join(err, unix.SchedSetaffinity(0, &cores), selectCubic()); err != nil {
		return err
	}
	return syscall.Exec(self, os.Args, append(os.Environ(), fmt.Sprint(serverCoreVariable, "=", first)))
}

func firstCore(cores *unix.CPUSet) (first int) {
	for !cores.IsSet(first) {
		first++
	}
	return first
}

// selectCubic has the peers' connections and ours use the congestion control of stock Debian and RHEL.
// BBR's pacing timers would be a fifth of a large read's CPU. The choice is made on a route in a new
// network namespace, so the machine's own settings stay as they are.
func selectCubic() error {
	if current, err := congestionControl(); err != nil || current == "cubic" {
		return err
	}
	if inNamespace := installed("ip") && unix.Unshare(unix.CLONE_NEWNET) == nil; !inNamespace {
		fmt.Fprintln(os.Stderr, "bench: CUBIC is not this machine's default, and to select it takes root and the ip command")
		return nil
	}
	if output, err := exec.Command("ip", "link", "set", "lo", "up").CombinedOutput(); err != nil {
		return fmt.Errorf("bring up loopback in a new network namespace: %w: %s", err, output)
	}
	route := exec.Command("ip", "route", "replace", "local", "127.0.0.1", "dev", "lo", "table", "local", "congctl", "cubic")
	if output, err := route.CombinedOutput(); err != nil {
		fmt.Fprintf(os.Stderr, "bench: CUBIC cannot be selected: %v: %s", err, output)
	}
	return nil
}

// congestionControl returns the name of the algorithm that a server on loopback sends with.
func congestionControl() (name string, err error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	defer listener.Close()
	client, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		return "", err
	}
	defer client.Close()
	server, err := listener.Accept()
	if err != nil {
		return "", err
	}
	defer server.Close()
	socket, err := server.(*net.TCPConn).File()
	if err != nil {
		return "", err
	}
	defer socket.Close()
	return unix.GetsockoptString(int(socket.Fd()), unix.IPPROTO_TCP, unix.TCP_CONGESTION)
}

// oneAndTwoCores returns the servers' core, and that together with the first of the load's.
func oneAndTwoCores() (choices [2][]int, err error) {
	var load unix.CPUSet
	server, err := strconv.Atoi(os.Getenv(serverCoreVariable))
	if err = errors.Join(err, unix.SchedGetaffinity(0, &load)); err != nil {
		return choices, err
	}
	return [2][]int{{server}, {server, firstCore(&load)}}, nil
}

// onCores moves this whole process to the given cores while work runs.
func onCores(cores []int, work func() error) error {
	var before, during unix.CPUSet
	if err := unix.SchedGetaffinity(0, &before); err != nil {
		return err
	}
	for _, core := range cores {
		during.Set(core)
	}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(len(cores)))
	err := moveThreads(&during)
	if err == nil {
		err = work()
	}
	return errors.Join(err, moveThreads(&before))
}

// moveThreads goes on until it finds none to move, as one that has not moved yet may start another.
func moveThreads(cores *unix.CPUSet) error {
	for moved := true; moved; {
		threads, err := os.ReadDir("/proc/self/task")
		if err != nil {
			return err
		}
		moved = false
		for _, thread := range threads {
			var current unix.CPUSet
			id, _ := strconv.Atoi(thread.Name())
			if unix.SchedGetaffinity(id, &current) != nil || current == *cores {
				continue
			}
			if err := unix.SchedSetaffinity(id, cores); err != nil && !errors.Is(err, unix.ESRCH) {
				return err
			}
			moved = true
		}
	}
	return nil
}
