// flux-sync FILE INVENTORY does one reconciliation of Flux's kustomize-controller, with Flux's own engine:
// it applies the objects in FILE, prunes those that INVENTORY lists from the last run and FILE lacks,
// and waits until all are healthy. It prints each change in the order in which it was made.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/fluxcd/cli-utils/pkg/kstatus/polling"
	"github.com/fluxcd/pkg/ssa"
	"github.com/fluxcd/pkg/ssa/utils"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/client/config"
)

type objects = []*unstructured.Unstructured

func main() {
	qps := flag.Float64("qps", 50, "calls a second to the API server; a low rate makes a slow sync")
	timeout := flag.Duration("timeout", 2*time.Minute, "how long to wait for health")
	flag.Parse()
	if err := reconcile(flag.Arg(0), flag.Arg(1), float32(*qps), *timeout); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func reconcile(file, inventory string, qps float32, timeout time.Duration) error {
	wanted, err := read(file)
	if err != nil {
		return err
	}
	earlier, err := read(inventory)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	manager, err := connect(qps)
	if err != nil {
		return err
	}

	manager.SetOwnerLabels(wanted, "privacy", "flux-system")
	applied, err := manager.ApplyAllStaged(context.Background(), wanted, ssa.DefaultApplyOptions())
	if err != nil {
		return err
	}
	fmt.Println(applied)
	if err := write(inventory, wanted); err != nil {
		return err
	}

	stale := slices.DeleteFunc(earlier, func(old *unstructured.Unstructured) bool {
		return slices.ContainsFunc(wanted, func(kept *unstructured.Unstructured) bool {
			return utils.FmtUnstructured(kept) == utils.FmtUnstructured(old)
		})
	})
	pruned, err := manager.DeleteAll(context.Background(), stale, ssa.DefaultDeleteOptions())
	if err != nil {
		return err
	}
	fmt.Println(pruned)

	return manager.Wait(wanted, ssa.WaitOptions{Interval: time.Second, Timeout: timeout, FailFast: true})
}

func connect(qps float32) (*ssa.ResourceManager, error) {
	settings, err := config.GetConfig()
	if err != nil {
		return nil, err
	}
	settings.QPS = qps
	settings.Burst = 1
	cluster, err := client.New(settings, client.Options{})
	if err != nil {
		return nil, err
	}
	poller := polling.NewStatusPoller(cluster, cluster.RESTMapper(), polling.Options{})
	owner := ssa.Owner{Field: "kustomize-controller", Group: "kustomize.toolkit.fluxcd.io"}
	return ssa.NewResourceManager(cluster, poller, owner), nil
}

func read(path string) (objects, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return utils.ReadObjects(file)
}

func write(path string, all objects) error {
	text, err := utils.ObjectsToYAML(all)
	if err != nil {
		return err
	}
	return os.WriteFile(path, []byte(text), 0o600)
}
