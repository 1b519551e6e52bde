package ocs

import (
	"context"

	"switchboard/internal/apps"
	"switchboard/internal/database"
)

// App is a module as admins see it. One without an ID is part of the core.
type App struct {
	ID          string `json:"id"`
	Name        string `json:"name"`
	Description string `json:"description"`
	Version     string `json:"version,omitempty"`
	// FormerID is another name for the same app.
	FormerID string `json:"-"`
	// Essential apps cannot be switched off.
	Essential bool `json:"-"`
	// WhenOff answers the app's routes while it is off. If it is nil, they are unknown.
	WhenOff *Error `json:"-"`
}

// enabledModules reads the switches each time, so that all nodes follow them at once.
func (s *Server) enabledModules(ctx context.Context) (enabled []Module, err error) {
	err = s.config.DB.Read(ctx, func(q *database.Queries) error {
		off := apps.Disabled(q)
		for _, module := range s.modules {
			if !off[module.App.ID] {
				enabled = append(enabled, module)
			}
		}
		return nil
	})
	return enabled, err
}

func (s *Server) checkEnabled(ctx context.Context, app App) error {
	if app.ID == "" || app.Essential {
		return nil
	}
	return s.config.DB.Read(ctx, func(q *database.Queries) error {
		switch {
		case !apps.Disabled(q)[app.ID]:
			return nil
		case app.WhenOff != nil:
			return app.WhenOff
		}
		return Errorf(codeUnknownRoute, "The app %s is disabled.", app.ID)
	})
}
