package protocol

import (
	"context"
	"encoding/json"

	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"
)

// Kind is a sort of thing that CSI names. Each has names of its own.
type Kind string

const (
	Volume   Kind = "volume"
	Snapshot Kind = "snapshot"
	// Group is also the kind of each snapshot in one, which all bear the group's name.
	Group Kind = "group"
)

// Question asks whether a host has a name, unless that is empty, and perhaps for its room.
type Question struct {
	Kind      Kind   `json:"kind"`
	Name      string `json:"name"`
	WantsRoom bool   `json:"wants_room"`
}

// Answer has a Room for each of the caller's pools that can take volumes.
type Answer struct {
	HasName bool   `json:"has_name"`
	Rooms   []Room `json:"rooms"`
}

// Room is the space in a pool, in bytes. It counts what the pool may grow to by itself.
type Room struct {
	Pool     string `json:"pool"`
	Size     int64  `json:"size"`
	Free     int64  `json:"free"`
	Promised int64  `json:"promised"` // the sizes of its volumes, added up
	Limit    int64  `json:"limit"`    // on Promised; 0 for none
}

// Available is what may yet be promised or, where there is no limit, what is free.
func (r Room) Available() int64 {
	if r.Limit == 0 {
		return r.Free
	}
	return max(r.Limit-r.Promised, 0)
}

// Fits tells whether the pool would admit a volume.
func (r Room) Fits(size int64) bool { return r.Limit == 0 || size <= r.Available() }

// Score ranks pools. A new thin volume takes no space, so free space alone would send a whole
// burst of them to one pool: it is discounted by what has been promised.
func (r Room) Score() float64 {
	return float64(r.Free) * float64(r.Size) / (float64(r.Size) + float64(r.Promised))
}

// Surveyor answers questions.
type Surveyor interface {
	Survey(context.Context, *Question) (*Answer, error)
}

const surveyService, surveyMethod = "lunmap.v1.Host", "Survey"

// RegisterSurveyor adds the call to a server.
func RegisterSurveyor(server *grpc.Server, surveyor Surveyor) {
	handle := func(_ any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		var question Question
		if err := decode(&question); err != nil {
			return nil, err
		}
		return surveyor.Survey(ctx, &question)
	}
	server.RegisterService(&grpc.ServiceDesc{
		ServiceName: surveyService,
		Methods:     []grpc.MethodDesc{{MethodName: surveyMethod, Handler: handle}},
	}, nil)
}

// Survey asks a host.
func Survey(ctx context.Context, host grpc.ClientConnInterface, question Question) (*Answer, error) {
	var answer Answer
	err := host.Invoke(ctx, "/"+surveyService+"/"+surveyMethod, &question, &answer, grpc.CallContentSubtype(jsonCodec{}.Name()))
	return &answer, err
}

// With JSON, one small call needs no protobuf compiler in the build.
type jsonCodec struct{}

func (jsonCodec) Name() string                           { return "json" }
func (jsonCodec) Marshal(value any) ([]byte, error)      { return json.Marshal(value) }
func (jsonCodec) Unmarshal(data []byte, value any) error { return json.Unmarshal(data, value) }

func init() { encoding.RegisterCodec(jsonCodec{}) }
