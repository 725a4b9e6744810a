package main

import "rackcache/origin"

type bucketFlags struct {
	Origin        []origin.Address `placeholder:"URL" help:"A backing bucket: s3://bucket/prefix?endpoint=…&region=…&path-style=true&profile=…. Repeat it for redundant ones, the nearest first."`
	HedgeQuantile quantile         `placeholder:"Q" default:"0.99" help:"A read from a bucket that is slower than this share of reads is raced against another. 0 turns that off. Default: 0.99."`
	FetchAllow    []string         `placeholder:"BUCKET" help:"A bucket that /fetch may read, or a pattern such as media-*. Repeatable. Default: any."`
}
