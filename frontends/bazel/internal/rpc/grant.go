package rpc

import "rackcache/frontends/auth"

// Grant returns a copy of the call's login, for work that outlasts the call and must still notice a revocation.
func (c *Call) Grant() auth.Grant { return c.grant }
