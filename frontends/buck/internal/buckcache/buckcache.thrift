// What Buck's clients send and read. Fields that only serve debugging are left
// out, and so are skipped. Enums are declared as i32, which is how they travel,
// so that simple_json shows them as numbers too.

namespace go buckcache

const i32 FETCH = 100
const i32 STORE = 101
const i32 MULTI_FETCH = 102
const i32 DELETE = 105
const i32 CONTAINS = 107
const i32 MANIFEST_APPEND = 108
const i32 MANIFEST_FETCH = 109
const i32 MANIFEST_DELETE = 110
const i32 MANIFEST_SET = 111

const i32 RESULT_HIT = 100
const i32 RESULT_MISS = 101
const i32 RESULT_ERROR = 104

const i32 RESULT_CONTAINED = 0
const i32 RESULT_NOT_CONTAINED = 1

struct Empty {}

struct PayloadInfo {
  1: optional i64 sizeBytes
}

struct RuleKey {
  1: optional string hashString
}

// This is also stored, in the compact protocol.
struct ArtifactMetadata {
  1: optional list<RuleKey> ruleKeys
  2: optional map<string, string> metadata
  3: optional string buildTarget
  4: optional string repository
  5: optional string artifactPayloadCrc32
  6: optional string scheduleType
  7: optional string artifactPayloadMd5
  8: optional bool distributedBuildModeEnabled
  9: optional string producerId
  10: optional i64 buildTimeMs
  11: optional string producerHostname
  12: optional i64 sizeBytes
  13: optional string configuration
}

struct FetchRequest {
  1: optional RuleKey ruleKey
  5: optional string buildTarget
}

struct FetchResponse {
  1: optional bool artifactExists
  2: optional ArtifactMetadata metadata
}

struct StoreRequest {
  1: optional ArtifactMetadata metadata
}

// Multi-fetch, contains and delete.
struct KeysRequest {
  1: optional list<RuleKey> ruleKeys
}

struct MultiFetchRequest {
  1: optional list<RuleKey> ruleKeys
  5: optional list<string> buildTargets
}

struct Outcome {
  1: optional i32 resultType
  2: optional ArtifactMetadata metadata
}

// Multi-fetch and contains.
struct KeysResponse {
  1: optional list<Outcome> results
}

// This is also stored, in the compact protocol.
struct Manifest {
  1: optional string key
  2: optional list<binary> values
}

struct ManifestHolder {
  1: optional Manifest manifest
}

struct ManifestName {
  1: optional string manifestKey
}

struct Request {
  1: optional i32 type
  2: optional string buckBuildId
  100: optional list<PayloadInfo> payloads
  101: optional FetchRequest fetchRequest
  102: optional StoreRequest storeRequest
  103: optional MultiFetchRequest multiFetchRequest
  105: optional KeysRequest deleteRequest
  107: optional KeysRequest multiContainsRequest
  108: optional ManifestHolder manifestAppendRequest
  109: optional ManifestName manifestFetchRequest
  110: optional ManifestName manifestDeleteRequest
  111: optional ManifestHolder manifestSetRequest
}

struct Response {
  1: optional bool wasSuccessful
  2: optional string errorMessage
  10: optional i32 type
  100: optional list<PayloadInfo> payloads
  101: optional FetchResponse fetchResponse
  102: optional Empty storeResponse
  103: optional KeysResponse multiFetchResponse
  105: optional Empty deleteResponse
  107: optional KeysResponse multiContainsResponse
  108: optional Empty manifestAppendResponse
  109: optional ManifestHolder manifestFetchResponse
  110: optional Empty manifestDeleteResponse
  111: optional Empty manifestSetResponse
}
