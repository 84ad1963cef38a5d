// Grpcclient calls the test host with grpc-go's defaults, and prints the answers.
//
//	grpcclient HOST:PORT TOKEN
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	health "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	reflection "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: grpcclient HOST:PORT TOKEN")
	}
	conn := must(grpc.NewClient(os.Args[1], grpc.WithTransportCredentials(credentials.NewTLS(nil))))
	ctx := metadata.AppendToOutgoingContext(context.Background(), "authorization", "Bearer "+os.Args[2])

	client := health.NewHealthClient(conn)
	fmt.Println("unary:", must(client.Check(ctx, &health.HealthCheckRequest{})).GetStatus())
	_, err := client.Check(ctx, &health.HealthCheckRequest{Service: "missing"})
	fmt.Println("status:", status.Code(err))
	// Neither of these streams ends, so each message must pass at once.
	fmt.Println("stream:", must(must(client.Watch(ctx, &health.HealthCheckRequest{})).Recv()).GetStatus())
	duplex := must(reflection.NewServerReflectionClient(conn).ServerReflectionInfo(ctx))
	for range 2 {
		_ = duplex.Send(&reflection.ServerReflectionRequest{MessageRequest: &reflection.ServerReflectionRequest_ListServices{}}) // Recv says why
		fmt.Println("duplex:", len(must(duplex.Recv()).GetListServicesResponse().GetService()), "services")
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
