package admin

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"fmt"
	"strings"

	"rackcache/frontends/server"
)

var (
	//go:embed page/index.html
	markup string
	//go:embed page/style.css
	style string
	//go:embed page/parts.js
	parts string
	//go:embed page/overview.js
	overview string
	//go:embed page/reports.js
	reports string
	//go:embed page/main.js
	navigation string

	script = parts + overview + reports + navigation

	page = []byte(strings.NewReplacer("<style></style>", "<style>"+style+"</style>", "<script></script>", "<script>"+script+"</script>").Replace(markup))
	// policy lets nothing run or load but what is above.
	policy = fmt.Sprintf("default-src 'none'; connect-src 'self'; img-src data:; frame-ancestors 'none'; style-src %s; script-src %s",
		hashSource(style), hashSource(script))
)

func hashSource(text string) string {
	sum := sha256.Sum256([]byte(text))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

func servePage(r *server.Request) {
	r.HTTP.Response.Header.Set("Content-Security-Policy", policy)
	r.SendBytes("text/html; charset=utf-8", page)
}
