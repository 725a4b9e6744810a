package grpc

import (
	"context"
	"time"

	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
)

const watchPeriod = time.Second

// healthService says what /readyz says, for the server and for each service.
type healthService struct {
	healthpb.UnimplementedHealthServer
	server *Server
	health func() error
}

func (h *healthService) statusOf(service string) healthpb.HealthCheckResponse_ServingStatus {
	_, known := h.server.rpc.GetServiceInfo()[service]
	switch {
	// Probes that were set up for bazel-remote give the method as the service.
	case !known && service != "" && service != healthpb.Health_Check_FullMethodName:
		return healthpb.HealthCheckResponse_SERVICE_UNKNOWN
	case h.health() != nil || h.server.draining.Load():
		return healthpb.HealthCheckResponse_NOT_SERVING
	}
	return healthpb.HealthCheckResponse_SERVING
}

func (h *healthService) Check(_ context.Context, request *healthpb.HealthCheckRequest) (*healthpb.HealthCheckResponse, error) {
	found := h.statusOf(request.GetService())
	if found == healthpb.HealthCheckResponse_SERVICE_UNKNOWN {
		return nil, status.Error(codes.NotFound, "no such service")
	}
	return &healthpb.HealthCheckResponse{Status: found}, nil
}

// Watch ends when the server begins to stop, so that it does not hold up the stop.
func (h *healthService) Watch(request *healthpb.HealthCheckRequest, stream healthpb.Health_WatchServer) error {
	for told := healthpb.HealthCheckResponse_UNKNOWN; ; {
		if now := h.statusOf(request.GetService()); now != told {
			if err := stream.Send(&healthpb.HealthCheckResponse{Status: now}); err != nil {
				return err
			}
			told = now
		}
		select {
		case <-time.After(watchPeriod):
		case <-stream.Context().Done():
			return stream.Context().Err()
		case <-h.server.stopping:
			return stream.Send(&healthpb.HealthCheckResponse{Status: healthpb.HealthCheckResponse_NOT_SERVING})
		}
	}
}
