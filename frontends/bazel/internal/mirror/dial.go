package mirror

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"time"
)

// dialAllowed resolves a name once and dials the very addresses that it has checked, so a
// name cannot be given another address in between.
func (c *Client) dialAllowed(ctx context.Context, _, hostAndPort string) (net.Conn, error) {
	var host Host
	if err := host.UnmarshalText([]byte(hostAndPort)); err != nil {
		return nil, err
	}
	addresses, err := c.resolve(ctx, host.name)
	if err != nil {
		return nil, err
	}
	allowed := slices.DeleteFunc(slices.Clone(addresses), func(a netip.Addr) bool { return !c.allowed.allowsAddress(a, host.port) })
	if len(allowed) == 0 {
		return nil, errorf(Refused, "%s has the private address %v, which is not itself in the box's --asset-allow", host.name, addresses[0].Unmap())
	}
	return c.dialFirst(ctx, alternateFamilies(allowed), host.port)
}

// resolve returns at least one address.
func (c *Client) resolve(ctx context.Context, name string) ([]netip.Addr, error) {
	if address, err := netip.ParseAddr(name); err == nil {
		return []netip.Addr{address}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, c.network.Silence)
	defer cancel()
	addresses, err := c.network.Resolve(ctx, "ip", name)
	if err == nil && len(addresses) == 0 {
		err = errorf(Unreachable, "%s has no address", name)
	}
	return addresses, err
}

// alternateFamilies keeps a network whose IPv6 or IPv4 is broken from using up all the attempts.
func alternateFamilies(addresses []netip.Addr) (mixed []netip.Addr) {
	wantsIPv4 := addresses[0].Unmap().Is4()
	for ; len(addresses) > 0 && len(mixed) < maxAddresses; wantsIPv4 = !wantsIPv4 {
		i := max(0, slices.IndexFunc(addresses, func(a netip.Addr) bool { return a.Unmap().Is4() == wantsIPv4 }))
		mixed = append(mixed, addresses[i].Unmap())
		addresses = slices.Delete(addresses, i, i+1)
	}
	return mixed
}

// dialFirst returns the first connection that is made, or the last error.
func (c *Client) dialFirst(ctx context.Context, addresses []netip.Addr, port uint16) (net.Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type attempt struct {
		conn net.Conn
		err  error
	}
	attempts, returned := make(chan attempt), make(chan struct{})
	defer close(returned)
	for pending := 0; ; {
		var nextIsDue <-chan time.Time
		if len(addresses) > 0 {
			address := netip.AddrPortFrom(addresses[0], port)
			addresses, pending, nextIsDue = addresses[1:], pending+1, time.After(nextAddressDelay)
			go func() {
				conn, err := c.network.Dial(ctx, "tcp", address.String())
				select {
				case attempts <- attempt{conn, err}:
				case <-returned:
					if err == nil {
						_ = conn.Close()
					}
				}
			}()
		}
		select {
		case a := <-attempts:
			if pending--; a.err == nil || pending+len(addresses) == 0 {
				return a.conn, a.err
			}
		case <-nextIsDue:
		}
	}
}
