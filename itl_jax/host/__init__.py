"""All that is not pure: conversion, checks, padding, the store of programs, and progress."""
