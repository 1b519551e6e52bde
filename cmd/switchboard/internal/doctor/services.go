package doctor

import (
	"context"

	"switchboard/hub/cluster"
	"switchboard/hub/media/janus"
	"switchboard/internal/database"
	"switchboard/internal/finding"
)

func verdict(check, name string, problem error, cure string) []finding.Finding {
	if problem != nil {
		return about("", finding.Fail(check, name+" cannot be used: "+problem.Error(), cure))
	}
	return about("", finding.Pass(check, "it answers"))
}

func (p Patient) examineNATS(context.Context) []finding.Finding {
	wanted, cure := p.Settings.Cluster, "start NATS, and check [nats] url and its credentials"
	if len(wanted.NATS.URLs) == 0 {
		return nil
	} else if wanted.Redis.URL == "" {
		cure += "; or remove that url, as a single node needs none"
	}
	return verdict("nats", "NATS", cluster.CheckNATS(cluster.NATS(wanted.NATS)), cure)
}

func (p Patient) examineRedis(ctx context.Context) []finding.Finding {
	if p.Settings.Cluster.Redis.URL == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return verdict("redis", "Redis", cluster.CheckRedis(ctx, cluster.Redis(p.Settings.Cluster.Redis)), "start Redis, and check [redis] url and its password")
}

func (p Patient) examineJanus(ctx context.Context) []finding.Finding {
	if p.Settings.Media.URL == "" {
		return nil
	}
	info, err := janus.Check(ctx, janus.Config{URL: p.Settings.Media.URL, RootCAs: p.Settings.RootCAs})
	if err == nil && !info.FullTrickle {
		return about("", finding.Warn("janus", "it answers, but gathers all its candidates first, which slows calls' start", "set full_trickle = true in janus.jcfg"))
	}
	return verdict("janus", "Janus", err, "start Janus, with its videoroom, and its WebSocket transport at [mcu] url")
}

func (p Patient) examineDatabase(ctx context.Context) []finding.Finding {
	storage, needed := p.Settings.Storage()
	if !needed {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	wanted := database.Config{Folder: storage.Data, PostgresURL: storage.Database}
	err := database.Check(ctx, wanted)
	if err == nil && wanted.Missing() {
		return about("", finding.Pass("database", "the first start will make it in "+storage.Data))
	}
	return verdict("database", "the database", err, wanted.Cure(err))
}
