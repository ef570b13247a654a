"""A site that says nothing about caching."""

import hashlib

from django.conf.urls.i18n import i18n_patterns
from django.contrib import admin, messages
from django.contrib.auth.decorators import login_required
from django.contrib.auth.views import LoginView, LogoutView
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import include, path


def home(request: HttpRequest) -> HttpResponse:
    return render(request, "page.html", {"title": "Welcome"})


def about(_request: HttpRequest) -> HttpResponse:
    return HttpResponse("<h1>About us</h1>")


def article(request: HttpRequest, number: int) -> HttpResponse:
    return render(request, "page.html", {"title": f"Article {number}"})


def contact(request: HttpRequest) -> HttpResponse:
    if request.method == "POST":
        messages.success(request, f"Thank you, {request.POST['name']}")
        return redirect("/")
    return render(request, "page.html", {"title": "Contact", "form": "Name"})


@login_required
def upload(request: HttpRequest) -> HttpResponse:
    if request.method == "POST":
        messages.success(request, hashlib.sha256(request.FILES["file"].read()).hexdigest())
        return redirect("/")
    return render(request, "page.html", {"title": "Upload", "form": "File"})


urlpatterns = [
    path("", home),
    path("about/", about),
    # Each article is there twice: in the language that the path names, and in the one that the visitor prefers.
    *i18n_patterns(path("articles/<int:number>/", article)),
    path("articles/<int:number>/", article),
    path("i18n/", include("django.conf.urls.i18n")),
    path("contact/", contact),
    path("upload/", upload),
    path("login/", LoginView.as_view(template_name="page.html", extra_context={"title": "Log in"})),
    path("logout/", LogoutView.as_view(next_page="/")),
    path("admin/", admin.site.urls),
]
