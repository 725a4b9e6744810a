package mirror

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A Host is a name, a pattern of names or an address, and perhaps a port.
type Host struct {
	name string // in lower case, or an address in its shortest form
	port uint16 // 0 for any
}

var hostName = regexp.MustCompile(`^[a-z0-9_*-]+(\.[a-z0-9_*-]+)*$`)

// lacksDot matches a pattern such as *example.com, which would allow notexample.com.
var lacksDot = regexp.MustCompile(`\*[^.]`)

// UnmarshalText reads HOST[:PORT]. Its error does not repeat a URL, which may hold a secret.
func (h *Host) UnmarshalText(text []byte) error {
	if strings.ContainsAny(string(text), "/@?") {
		return fmt.Errorf("write only a host and perhaps a port, as in example.com or 10.0.0.5:8081, and no URL or network")
	}
	name, port, err := net.SplitHostPort(string(text))
	hasPort := err == nil
	if !hasPort {
		if name = string(text); strings.HasPrefix(name, "[") && strings.HasSuffix(name, "]") {
			name = name[1 : len(name)-1]
		}
	}
	parsed, ok := newHost(name, port)
	if !ok || hasPort && port == "" {
		return fmt.Errorf("%.100q is not a host such as example.com, *.example.com or 10.0.0.5:8081", text)
	}
	if lacksDot.MatchString(parsed.name) {
		return fmt.Errorf("%.100q would match other people's domains too; write a dot after the *, as in *.example.com", text)
	}
	*h = parsed
	return nil
}

func newHost(name, port string) (h Host, ok bool) {
	if port != "" {
		number, err := strconv.ParseUint(port, 10, 16)
		if h.port = uint16(number); err != nil || number == 0 {
			return h, false
		}
	}
	// Lowering other letters could make an allowed name of one that is not.
	if strings.ContainsFunc(name, func(c rune) bool { return c > '~' }) {
		return h, false
	}
	h.name = strings.TrimSuffix(strings.ToLower(name), ".")
	if address, err := netip.ParseAddr(h.name); err == nil {
		h.name = address.Unmap().String()
		return h, address.Zone() == ""
	}
	const maxNameBytes = 253
	return h, len(h.name) <= maxNameBytes && hostName.MatchString(h.name)
}

const httpPort, httpsPort = 80, 443

// hostOf returns where a URL leads, always with a port.
func hostOf(u *url.URL) (h Host, ok bool) {
	h, ok = newHost(u.Hostname(), u.Port())
	if u.Scheme == "https" {
		h.port = cmp.Or(h.port, httpsPort)
	}
	h.port = cmp.Or(h.port, httpPort)
	return h, ok && !h.isPattern()
}

func (h Host) String() string {
	if h.port == 0 {
		return h.name
	}
	return net.JoinHostPort(h.name, strconv.Itoa(int(h.port)))
}

func (h Host) isPattern() bool { return strings.Contains(h.name, "*") }

func (h Host) coversPort(port uint16) bool { return h.port == 0 || h.port == port }

// An allowList is the hosts that may be downloaded from.
type allowList []Host

func (l allowList) allowsHost(target Host) bool {
	if address, err := netip.ParseAddr(target.name); err == nil && !l.allowsAddress(address, target.port) {
		return false
	}
	return slices.ContainsFunc(l, func(h Host) bool {
		matches, _ := path.Match(h.name, target.name) // A name has no character that makes a pattern bad.
		return matches && h.coversPort(target.port)
	})
}

// allowsAddress takes no name's word for a private address, since whoever runs the name's
// DNS could then point the box at anything on its own network.
func (l allowList) allowsAddress(address netip.Addr, port uint16) bool {
	address = address.Unmap()
	return isPublic(address) || slices.ContainsFunc(l, func(h Host) bool { return h.name == address.String() && h.coversPort(port) })
}

var (
	// notPublic is what IsGlobalUnicast and IsPrivate leave.
	notPublic = []netip.Prefix{
		netip.MustParsePrefix("0.0.0.0/8"),      // this network
		netip.MustParsePrefix("100.64.0.0/10"),  // carriers' NAT, and VPNs
		netip.MustParsePrefix("192.0.0.0/24"),   // protocol assignments
		netip.MustParsePrefix("198.18.0.0/15"),  // benchmarks
		netip.MustParsePrefix("240.0.0.0/4"),    // reserved
		netip.MustParsePrefix("::/96"),          // IPv4-compatible
		netip.MustParsePrefix("64:ff9b:1::/48"), // a site's own NAT64
		netip.MustParsePrefix("2001::/32"),      // Teredo
		netip.MustParsePrefix("2002::/16"),      // 6to4
		netip.MustParsePrefix("fec0::/10"),      // site-local
	}
	// An address in nat64 stands for the IPv4 address that it ends in.
	nat64 = netip.MustParsePrefix("64:ff9b::/96")
)

func isPublic(address netip.Addr) bool {
	if address = address.Unmap().WithZone(""); nat64.Contains(address) {
		address = netip.AddrFrom4([4]byte(address.AsSlice()[12:]))
	}
	return address.IsGlobalUnicast() && !address.IsPrivate() &&
		!slices.ContainsFunc(notPublic, func(p netip.Prefix) bool { return p.Contains(address) })
}
