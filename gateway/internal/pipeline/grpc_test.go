package pipeline_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/encoding/gzip"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

type grpcEcho struct {
	pb.UnimplementedTestServiceServer
}

func credentialIn(ctx context.Context) string {
	return strings.Join(metadata.ValueFromIncomingContext(ctx, "authorization"), "")
}

func (grpcEcho) EmptyCall(ctx context.Context, _ *pb.Empty) (*pb.Empty, error) {
	return nil, status.Error(codes.PermissionDenied, "bad key "+credentialIn(ctx))
}

func (grpcEcho) UnaryCall(ctx context.Context, _ *pb.SimpleRequest) (*pb.SimpleResponse, error) {
	_ = grpc.SetTrailer(ctx, metadata.Pairs("cost", "3"))
	return &pb.SimpleResponse{Username: credentialIn(ctx), OauthScope: strings.Repeat("compressible ", 99)}, nil
}

func (grpcEcho) StreamingOutputCall(req *pb.StreamingOutputCallRequest, stream pb.TestService_StreamingOutputCallServer) error {
	reply := &pb.StreamingOutputCallResponse{Payload: req.GetPayload()}
	return errors.Join(stream.Send(reply), stream.Send(reply))
}

func (grpcEcho) StreamingInputCall(stream pb.TestService_StreamingInputCallServer) error {
	var reply pb.StreamingInputCallResponse
	for req, err := stream.Recv(); err == nil; req, err = stream.Recv() {
		reply.AggregatedPayloadSize += int32(len(req.GetPayload().GetBody()))
	}
	return stream.SendAndClose(&reply)
}

func (grpcEcho) FullDuplexCall(stream pb.TestService_FullDuplexCallServer) error {
	for req, err := stream.Recv(); err == nil; req, err = stream.Recv() {
		_ = stream.Send(&pb.StreamingOutputCallResponse{Payload: req.GetPayload()})
	}
	return nil
}

func TestGRPC(t *testing.T) {
	eachDoor(t, func(t *testing.T, d door) {
		for _, port := range []string{"443", "50051"} {
			t.Run(port, func(t *testing.T) { testGRPC(t, d, "api.test:"+port) })
		}
	})
}

func testGRPC(t *testing.T, d door, hostPort string) {
	w := newWorld(t, `secrets: {KEY: {hosts: ["`+hostPort+`"], plaintext: true}}`)
	serverCredentials, clientCredentials := insecure.NewCredentials(), insecure.NewCredentials()
	if hostPort == "api.test:443" {
		serverCredentials, clientCredentials = credentials.NewTLS(w.serverTLS(hostPort)), credentials.NewTLS(&tls.Config{RootCAs: w.roots})
	}
	server := grpc.NewServer(grpc.Creds(serverCredentials))
	pb.RegisterTestServiceServer(server, grpcEcho{})
	listener := w.listenAs(hostPort)
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()
	conn := must(grpc.NewClient("passthrough:///"+hostPort, grpc.WithTransportCredentials(clientCredentials),
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) { return w.dial(d, hostPort) })))
	defer func() { _ = conn.Close() }()
	client := pb.NewTestServiceClient(conn)
	ctx, cancel := context.WithTimeout(metadata.AppendToOutgoingContext(t.Context(), "authorization", placeholder), patient)
	defer cancel()

	for _, compressor := range []string{"identity", gzip.Name} {
		var trailer metadata.MD
		reply := must(client.UnaryCall(ctx, &pb.SimpleRequest{}, grpc.Trailer(&trailer), grpc.UseCompressor(compressor)))
		if reply.GetUsername() != covered(realKey) || len(trailer["cost"]) != 1 {
			t.Errorf("%s: unary gave %q with trailer %v", compressor, reply.GetUsername(), trailer)
		}
	}
	if _, err := client.EmptyCall(ctx, &pb.Empty{}); status.Code(err) != codes.PermissionDenied || !strings.HasSuffix(err.Error(), "bad key "+covered(realKey)) {
		t.Errorf("a status without messages gave %v", err)
	}

	// The payload ends as the key starts, and must not be held back for that.
	payload := &pb.Payload{Body: []byte("ends in " + realKey[:12])}
	down := must(client.StreamingOutputCall(ctx, &pb.StreamingOutputCallRequest{Payload: payload}, grpc.UseCompressor(gzip.Name)))
	must(down.Recv())
	must(down.Recv())
	if _, err := down.Recv(); !errors.Is(err, io.EOF) {
		t.Errorf("the server's stream ended in %v", err)
	}
	up := must(client.StreamingInputCall(ctx))
	for range 3 {
		_ = up.Send(&pb.StreamingInputCallRequest{Payload: payload})
	}
	if got := must(up.CloseAndRecv()).GetAggregatedPayloadSize(); int(got) != 3*len(payload.GetBody()) {
		t.Errorf("the client's stream carried %d bytes", got)
	}
	both := must(client.FullDuplexCall(ctx))
	for range 3 {
		_ = both.Send(&pb.StreamingOutputCallRequest{Payload: payload})
		if got := must(both.Recv()).GetPayload().GetBody(); string(got) != string(payload.GetBody()) {
			t.Errorf("the duplex stream gave %q", got)
		}
	}
	_ = both.CloseSend()
	if _, err := both.Recv(); !errors.Is(err, io.EOF) {
		t.Errorf("the duplex stream ended in %v", err)
	}
}
