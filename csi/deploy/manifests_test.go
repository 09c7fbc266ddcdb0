// Package deploy has only tests: no cluster is at hand, so they check what an API server would.
package deploy

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	groupv1 "github.com/kubernetes-csi/external-snapshotter/client/v8/apis/volumegroupsnapshot/v1"
	snapshotv1 "github.com/kubernetes-csi/external-snapshotter/client/v8/apis/volumesnapshot/v1"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer/json"

	"lunmap/csi/internal/driver"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

// decode refuses unknown kinds, unknown or repeated fields, and values of the wrong type.
func decode(text string) (objects []runtime.Object, err error) {
	scheme := runtime.NewScheme()
	groups := runtime.NewSchemeBuilder(appsv1.AddToScheme, corev1.AddToScheme, rbacv1.AddToScheme,
		storagev1.AddToScheme, snapshotv1.AddToScheme, groupv1.AddToScheme)
	if err := groups.AddToScheme(scheme); err != nil {
		return nil, err
	}
	decoder := json.NewSerializerWithOptions(json.DefaultMetaFactory, scheme, scheme, json.SerializerOptions{Yaml: true, Strict: true})
	for document := range strings.SplitSeq(text, "\n---\n") {
		object, _, err := decoder.Decode([]byte(document), nil, nil)
		if err != nil {
			return nil, fmt.Errorf("%w, in:\n%s", err, document)
		}
		objects = append(objects, object)
	}
	return objects, nil
}

// manifests decodes every file, patches included, and checks that its kustomization lists it.
func manifests(t *testing.T) (all []runtime.Object) {
	paths, err := filepath.Glob("*/*.yaml")
	must(t, err)
	for _, path := range paths {
		folder, name := filepath.Split(path)
		if name == "kustomization.yaml" {
			continue
		}
		if !strings.Contains(read(t, folder+"kustomization.yaml"), " "+name+"\n") {
			t.Error(path, "is not in its kustomization")
		}
		objects, err := decode(read(t, path))
		must(t, err)
		all = append(all, objects...)
	}
	return all
}

func only[T any](t *testing.T, objects []runtime.Object) (found []T) {
	t.Helper()
	for _, object := range objects {
		if typed, isOfType := object.(T); isOfType {
			found = append(found, typed)
		}
	}
	if len(found) == 0 {
		t.Fatalf("there is no %T", *new(T))
	}
	return found
}

func TestDecodingIsStrict(t *testing.T) {
	good := read(t, "base/node.yaml")
	for _, mistake := range [][2]string{
		{"hostNetwork: true", "hostnetwork: true"},
		{"hostNetwork: true", "hostNetwork: [true]"},
		{"hostNetwork: true", "priorityClassName: twice"},
		{"apps/v1", "apps/v2"},
	} {
		if _, err := decode(strings.Replace(good, mistake[0], mistake[1], 1)); err == nil {
			t.Errorf("%q was accepted", mistake[1])
		}
	}
}

func TestTheManualsExamplesDecode(t *testing.T) {
	var objects []runtime.Object
	for _, example := range regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(read(t, "../../docs/kubernetes.md"), -1) {
		decoded, err := decode(example[1])
		must(t, err)
		objects = append(objects, decoded...)
	}
	if only[*corev1.PersistentVolume](t, objects)[0].Spec.ISCSI == nil {
		t.Error("the static volume is not an iSCSI one")
	}
}

func TestClassesNameTheDriverAndASecretThatItMayRead(t *testing.T) {
	objects := manifests(t)
	names := []string{
		only[*storagev1.CSIDriver](t, objects)[0].Name,
		only[*snapshotv1.VolumeSnapshotClass](t, objects)[0].Driver,
		only[*groupv1.VolumeGroupSnapshotClass](t, objects)[0].Driver,
	}
	role := only[*rbacv1.Role](t, objects)[0]
	for _, class := range only[*storagev1.StorageClass](t, objects) {
		names = append(names, class.Provisioner)
		secret := class.Parameters["csi.storage.k8s.io/controller-publish-secret-name"]
		if !slices.ContainsFunc(role.Rules, func(rule rbacv1.PolicyRule) bool { return slices.Contains(rule.ResourceNames, secret) }) {
			t.Errorf("the attacher may not read the secret of %s", class.Name)
		}
		for key := range class.Parameters {
			known := []string{driver.ParameterHost, driver.ParameterPool, driver.ParameterBlockSize}
			if !slices.Contains(known, key) && !strings.HasPrefix(key, "csi.storage.k8s.io/") {
				t.Errorf("%s has the unknown parameter %s", class.Name, key)
			}
		}
	}
	if names = slices.Compact(names); !slices.Equal(names, []string{driver.Name}) {
		t.Error("the driver is called", names)
	}
}

func TestNoClusterRoleHasWildcardsOrSecrets(t *testing.T) {
	for _, role := range only[*rbacv1.ClusterRole](t, manifests(t)) {
		for _, rule := range role.Rules {
			words := slices.Concat(rule.APIGroups, rule.Resources, rule.Verbs)
			if slices.Contains(words, "*") || slices.Contains(words, "secrets") {
				t.Errorf("%s allows %v", role.Name, words)
			}
		}
	}
}

func TestPodsHaveTheirVolumesAndOnlyTheNodeRoleIsPrivileged(t *testing.T) {
	objects := manifests(t)
	var controller corev1.PodSpec
	for _, part := range only[*appsv1.Deployment](t, objects) {
		controller.Containers = append(controller.Containers, part.Spec.Template.Spec.Containers...)
		controller.Volumes = append(controller.Volumes, part.Spec.Template.Spec.Volumes...)
	}
	var privileged []string
	for _, pod := range []corev1.PodSpec{controller, only[*appsv1.DaemonSet](t, objects)[0].Spec.Template.Spec} {
		for _, container := range pod.Containers {
			if context := container.SecurityContext; context != nil && context.Privileged != nil {
				privileged = append(privileged, container.Args[0])
			}
			for _, mount := range container.VolumeMounts {
				if !slices.ContainsFunc(pod.Volumes, func(volume corev1.Volume) bool { return volume.Name == mount.Name }) {
					t.Errorf("%s mounts %s, which its pod lacks", container.Name, mount.Name)
				}
			}
		}
	}
	if !slices.Equal(privileged, []string{"node"}) {
		t.Error("privileged:", privileged)
	}
}
